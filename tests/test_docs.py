"""The manual's code runs, and its links lead somewhere."""

import os
import re
import runpy
from fnmatch import fnmatch
from pathlib import Path

import pytest

import frailtyfit

ROOT = Path(__file__).parents[1]
PAGES = [
    ROOT / "README.md",
    ROOT / "datasets" / "README.md",
    *sorted((ROOT / "docs").rglob("*.md")),
]


def code(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def named(page):
    return str(page.relative_to(ROOT))


def pages_with_code():
    """Less those that `.ci/run` names as already run by its build of the site.

    The README's first block is run by test_wheel.py, so it is needed here only if others follow.
    """
    built = os.environ.get("PAGES_RUN_BY_SITE", "").split(",")
    return [
        page
        for page in PAGES
        if len(code(page)) > (page == ROOT / "README.md")
        and not any(fnmatch(named(page), f"docs/{x}.md") for x in built)
    ]


@pytest.mark.filterwarnings(
    "ignore::frailtyfit.FrailtyfitWarning", "error::frailtyfit.ConvergenceWarning"
)
@pytest.mark.parametrize("page", pages_with_code(), ids=named)
def test_the_examples_run(page, tmp_path, monkeypatch):
    from matplotlib import pyplot

    monkeypatch.chdir(tmp_path)
    (tmp_path / "example.py").write_text("\n".join(code(page)))
    try:
        assert "ff" in runpy.run_path("example.py", run_name="__main__")
    finally:
        pyplot.close("all")


def test_names_in_the_manual_exist():
    mentions = {
        (named(page), name)
        for page in PAGES
        for name in re.findall(r"`ff\.(\w+)", page.read_text())
    }
    assert mentions
    assert not {(page, name) for page, name in mentions if name not in dir(frailtyfit)}


@pytest.mark.parametrize("page", PAGES, ids=named)
def test_links_lead_somewhere(page):
    text = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings]
