"""The ``reference`` directive of docs/api/, and links to its entries from every ``ff.name``."""

import dataclasses
import inspect
import pkgutil
import re
from functools import reduce

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

import frailtyfit
from frailtyfit.core.display import Summarised

MENTION = re.compile(r"ff\.([\w.]*\w)(\(.*\))?")
FOREIGN_BASES = "object, BaseException, Exception, Mapping, DataFrame, NDFrame"
FOR_SUBCLASSES = "parameters, log_hazard, log_cumulative, log_laplace, log_moment, sample"


def full_name(name: str) -> str:
    return re.sub(r"^ff\.", "frailtyfit.", name)


def find(name: str) -> object:
    if name.startswith("ff."):
        return reduce(getattr, name.split(".")[1:], frailtyfit)
    return pkgutil.resolve_name(name)


def entry(name: str) -> list[str]:
    """The autodoc directive for one name."""
    item, target = find(name), full_name(name)
    if not inspect.isclass(item):
        return [f".. autofunction:: {target}", ""]
    if issubclass(item, Exception):
        return [f".. autoexception:: {target}", ""]
    return [
        f".. autoclass:: {target}",
        "   :members:",
        f"   :inherited-members: {FOREIGN_BASES}",
        f"   :exclude-members: {FOR_SUBCLASSES}",
        "",
    ]


class Reference(SphinxDirective):
    """A table of the listed names with their summaries, and then the entry of each."""

    has_content = True

    def run(self) -> list[nodes.Node]:
        names = " ".join(self.content).split()
        lines = [".. currentmodule:: None", "", ".. autosummary::", "   :nosignatures:", ""]
        lines += [f"   ~{full_name(name)}" for name in names]
        lines += ["", *(line for name in names for line in entry(name))]
        searchable = [("single", name, full_name(name), "main", None) for name in names]
        return [addnodes.index(entries=searchable), *self.parse_text_to_nodes("\n".join(lines))]


def tidy_constructor(
    app: Sphinx, what: str, name: str, item: type, options: object, signature: str, returns: str
) -> tuple[str, None] | None:
    """Hide the constructor of a result, and write out the defaults that a dataclass hides."""
    if what != "class" or not signature:
        return None
    exported = name.count(".") == 1 or name.split(".")[1] in frailtyfit.__all__
    if not exported or issubclass(item, Summarised):
        return "", None
    for field in dataclasses.fields(item) if dataclasses.is_dataclass(item) else ():
        if callable(field.default_factory):
            default = f"{field.name}={field.default_factory()!r}"
            signature = signature.replace(f"{field.name}=<factory>", default)
    return signature, None


def shorten_prefixes(app: Sphinx, tree: nodes.document) -> None:
    """Write ``ff.plot.fit`` as users do, and leave out the module of a class not exported."""
    for prefix in list(tree.findall(addnodes.desc_addname)):
        package, _, module = prefix.astext().partition(".")
        if package == "frailtyfit":
            exported = not module or module.rstrip(".") in frailtyfit.__all__
            prefix[:] = [nodes.Text(f"ff.{module}" if exported else "")]


def mentioned(code: nodes.literal) -> str | None:
    """The public name that some code stands for. A docstring may leave out the ``ff.``."""
    text = code.astext()
    if mention := MENTION.fullmatch(text):
        return mention[1]
    entry = code.parent
    while entry is not None and not isinstance(entry, addnodes.desc):
        entry = entry.parent
    if entry is None or text.partition(".")[0] not in frailtyfit.__all__:
        return None
    arguments = {x.astext() for x in entry[0].findall(addnodes.desc_sig_name)}
    return None if text in arguments else text


def link_mentions(app: Sphinx, tree: nodes.document) -> None:
    for code in list(tree.findall(nodes.literal)):
        linked = isinstance(code.parent, nodes.reference | nodes.title | addnodes.pending_xref)
        if not linked and (name := mentioned(code)):
            target = f"frailtyfit.{name}"
            link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=target)
            code.parent.replace(code, link)
            link += code


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_directive("reference", Reference)
    app.connect("autodoc-process-signature", tidy_constructor)
    app.connect("doctree-read", shorten_prefixes)
    app.connect("doctree-read", link_mentions)
    return {"parallel_read_safe": True}
