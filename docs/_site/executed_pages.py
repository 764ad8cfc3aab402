"""Run the plain ``python`` blocks of each Markdown page, and show what they print and plot.

``-D executed_pages=index,tutorials/*`` runs only those pages, and shows the others' code alone.
"""

import hashlib
import json
import logging
import os
import re
from fnmatch import fnmatch
from pathlib import Path

from sphinx.application import Sphinx
from sphinx.config import Config

ROOT = Path(__file__).parents[2]
KERNEL_SETUP = Path(__file__).with_name("kernel_setup.py")
PYTHON_FENCE = re.compile(r"^```python$", re.MULTILINE)
NOTEBOOK_HEADER = (
    "---\n{file_format: mystnb, kernelspec: {name: python3, display_name: Python}}\n---\n"
)


def as_notebook(app: Sphinx, page: str, source: list[str]) -> None:
    chosen = any(fnmatch(page, pattern) for pattern in app.config.executed_pages)
    if chosen and PYTHON_FENCE.search(source[0]):
        source[0] = NOTEBOOK_HEADER + PYTHON_FENCE.sub("```{code-cell} python", source[0])


def package_digest() -> str:
    """A name for the state of all that a page's results depend on, other than its own code."""
    files = [KERNEL_SETUP, *ROOT.glob("frailtyfit/**/*.py")]
    files += [*ROOT.glob("datasets/*.csv"), *ROOT.glob("models/*.toml")]
    digest = hashlib.sha256()
    for file in sorted(files):
        digest.update(file.read_bytes())
    return digest.hexdigest()[:12]


def prepare_kernels(app: Sphinx, config: Config) -> None:
    """Give the kernels this checkout and none of the user's settings, and choose their cache."""
    scratch = Path(app.outdir).parent / "executed"
    profile = scratch / "ipython" / "profile_default"
    profile.mkdir(parents=True, exist_ok=True)
    settings = {"extensions": [KERNEL_SETUP.stem], "reraise_ipython_extension_failures": True}
    (profile / "ipython_config.json").write_text(json.dumps({"InteractiveShellApp": settings}))
    os.environ.update(
        IPYTHONDIR=str(profile.parent),
        JUPYTER_DATA_DIR=str(scratch / "jupyter"),
        MPLBACKEND="module://matplotlib_inline.backend_inline",
        PYTHONPATH=os.pathsep.join([str(ROOT), str(KERNEL_SETUP.parent)]),
    )
    logging.getLogger("traitlets").setLevel(logging.WARNING)  # or it announces every kernel
    if not config.nb_execution_cache_path:
        config.nb_execution_cache_path = str(scratch / package_digest())


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_config_value("executed_pages", ["*"], "env")
    app.connect("config-inited", prepare_kernels)
    app.connect("source-read", as_notebook)
    return {"parallel_read_safe": False}  # the kernels share one cache
