"""Background mortality from the command line's flags, and from the tables of a model file."""

import contextlib
import math
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import frailtyfit as ff
from frailtyfit.cli import sources, table_flags
from frailtyfit.cli.terms import Terms
from frailtyfit.core.errors import DataWarning, InputError, warn
from frailtyfit.data.published.vocabulary import is_period
from frailtyfit.populations.background import hazards_in

EVERY_YEAR = "all"
FLAGS = ("background", "background_age", "background_by", "background_sex", "background_year")


def _sexes(text: str | None, column: str | None) -> dict[str, str] | None:
    """The table's sex for each value of the column; None if one table serves for everybody."""
    pairs = [[word.strip() for word in part.split("=")] for part in (text or "").split(",")]
    if column is None and len(pairs[0]) == 1:
        return None
    paired = all(len(pair) == 2 and all(pair) for pair in pairs)
    if column is None or not paired or len({pair[0] for pair in pairs}) < len(pairs):
        raise InputError(
            "--background-by names a column, and --background-sex gives the table's sex for each "
            "of its values, as in --background-by sex --background-sex 0=female,1=male."
        )
    return {pair[0]: pair[1] for pair in pairs}


def reading_options(flags: Mapping[str, Any]) -> dict[str, Any]:
    """The values of the flags that read a life table, as `LifeTable.read` takes them."""
    options = dict(flags)
    if "where" in options:
        options["where"] = sources.where_of(options["where"])
    if "columns" in options:
        options["columns"] = dict(options["columns"])
        if len(options["columns"]) < len(flags["columns"]):
            raise InputError("columns= names two columns for one role. Give each role once.")
    if isinstance(options.get("per"), str):
        options["per"] = sources.number_or_text(options["per"].replace(",", ""))
        if isinstance(options["per"], str):
            raise InputError("For a life table, per= is a number of people, as in per=100000.")
    return options


@contextlib.contextmanager
def _in_terms_of_flags() -> Iterator[None]:
    """Have the reader's messages name the background's flags, and not the data file's."""
    names = (*table_flags.NAMES, "year", "sex")
    terms = Terms({name: (f"--background-{name.replace('_', '-')}",) for name in names})
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            yield
    except InputError as error:
        raise InputError(f"--background: {terms(str(error))}") from None
    for caution in caught or ():
        warn(DataWarning(f"--background: {terms(str(caution.message))}"))


def from_flags(given: dict[str, Any]) -> dict[str, Any]:
    """The background's arguments for a model or a forecast. Its flags are removed from `given`."""
    reading = [f"background_{name}" for name in table_flags.NAMES]
    asked = {name: given.pop(name) for name in (*FLAGS, *reading) if name in given}
    if not asked:
        return {}
    if "background" not in asked:
        raise InputError(f"--{next(iter(asked)).replace('_', '-')} goes with --background FILE.")
    source, _ = sources.table_source(asked["background"])
    options = {x.removeprefix("background_"): asked.pop(x) for x in reading if x in asked}
    one_sex, year = asked.pop("background_sex", None), asked.get("background_year")
    by_year = year is not None and not (year.isdecimal() or is_period(year))
    if not by_year:
        asked.pop("background_year", None)

    def read(sex: str | None) -> ff.LifeTable | dict[int, ff.LifeTable]:
        with _in_terms_of_flags():
            found = (
                ff.LifeTable.read_years(source, sex=sex, **reading_options(options))
                if by_year
                else ff.LifeTable.read(source, year=year, sex=sex, **reading_options(options))
            )
            for table in hazards_in(found):
                table._check_reach(math.inf, "A background")
        return found

    sexes = _sexes(one_sex, asked.get("background_by"))
    tables = read(one_sex) if sexes is None else {value: read(x) for value, x in sexes.items()}
    return asked | {"background": tables}


def from_file(background: Any, folder: Path) -> Any:
    """A model file's background, with every life table that it names read in."""
    if not isinstance(background, Mapping):
        return background
    stored = {name: x for name in ("file", "dataset") if isinstance(x := background.get(name), str)}
    if not stored:
        return {name: from_file(part, folder) for name, part in background.items()}
    options = {name: x for name, x in background.items() if name not in stored}
    sources.check_keys("background", ff.LifeTable.read, options)
    if isinstance(options.get("exposures"), str):
        options["exposures"] = sources.beside(folder, options["exposures"])
    source = sources.StoredTable(**stored).located(folder, "A background")  # type: ignore[arg-type]
    if options.get("year") == EVERY_YEAR:
        del options["year"]
        return ff.LifeTable.read_years(source, **options)
    return ff.LifeTable.read(source, **options)
