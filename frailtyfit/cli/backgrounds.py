"""Background mortality from the command line's flags, and from the tables of a model file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import frailtyfit as ff
from frailtyfit.cli import sources
from frailtyfit.core.errors import InputError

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


def from_flags(given: dict[str, Any]) -> dict[str, Any]:
    """The background's arguments for a model or a forecast. Its flags are removed from `given`."""
    asked = {name: given.pop(name) for name in FLAGS if name in given}
    if not asked:
        return {}
    if "background" not in asked:
        raise InputError(f"--{next(iter(asked)).replace('_', '-')} goes with --background FILE.")
    source, _ = sources.table_source(asked["background"])
    one_sex, year = asked.pop("background_sex", None), asked.get("background_year")
    by_year = year is not None and not year.isdecimal()
    if not by_year:
        asked.pop("background_year", None)

    def read(sex: str | None) -> ff.LifeTable | dict[int, ff.LifeTable]:
        try:
            if by_year:
                return ff.LifeTable.read_years(source, sex=sex)
            return ff.LifeTable.read(source, year=year, sex=sex)
        except InputError as error:
            message = str(error).replace("year=", "--background-year")
            raise InputError(
                f"--background: {message.replace('sex=', '--background-sex')}"
            ) from None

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
