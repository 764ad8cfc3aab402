"""Point links to files outside docs/ at the pages that include those files."""

import re

from sphinx.application import Sphinx

INCLUDED = {"datasets/README.md": "datasets.md", "LICENSE": "licence.md"}


def redirect(app: Sphinx, page: str, source: list[str]) -> None:
    for file, stand_in in INCLUDED.items():
        link = rf"\]\(\.\./((?:\.\./)*){re.escape(file)}(?=[#)])"
        source[0] = re.sub(link, rf"](\g<1>{stand_in}", source[0])


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("source-read", redirect)
    return {"parallel_read_safe": True}
