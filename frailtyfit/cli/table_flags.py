"""The options of `LifeTable.read` as flags, for a life table itself and for a background."""

from collections.abc import Callable
from typing import Any

from frailtyfit.cli.flags import Pair, option, section

_READING = {
    "sheet NAME": ("Of a workbook: its name, or its position from 0.", str),
    "columns ROLE=NAME": ("A column by its role, such as probability=2019. Repeatable.", Pair()),
    "exposures FILE": ("The exposures that go with a file of deaths or rates.", str),
    "issue-age AGE": ("Follow a select table from this age at selection.", float),
    "open-age AGE": ("Pool deaths and exposures from this age up.", float),
    "last-expectancy YEARS": ("Remaining life at the table's last age.", float),
    "encoding NAME": ("Such as cp1250.", str),
    "separator CHAR": ("Between columns. Write a tab as tab.", str),
    "decimal CHAR": ("A point or a comma.", str),
    "header LINE": ("The one line with the column names, from 1.", int),
}
# `assess` has flags of these names already, with more than this one use.
_SHARED = {
    "where COLUMN=VALUE": ("Read only such rows. Repeatable.", Pair()),
    "per N": ("The rates are for this many people, such as 100000.", float),
}
NAMES = tuple(usage.split()[0].replace("-", "_") for usage in _READING | _SHARED)


def _section(title: str, prefix: str, table: dict[str, tuple[str, Any]]) -> Callable[[Any], Any]:
    options = [
        option(prefix + usage, text, kind, multiple=isinstance(kind, Pair))
        for usage, (text, kind) in table.items()
    ]
    return section(title, *options)


TABLE_READING = _section(
    "Reading a life table (and --per 100000 for rates per 100,000)", "--", _READING
)
BACKGROUND_READING = _section("Reading the background's file", "--background-", _READING | _SHARED)
