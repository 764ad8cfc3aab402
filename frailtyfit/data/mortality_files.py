"""The layouts in which mortality is published: the HMD's, Social Security's, and tidy tables."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, listing, unknown
from frailtyfit.core.types import TableLike
from frailtyfit.data.ages import read_ages
from frailtyfit.data.columns import OPTIONS, Columns
from frailtyfit.data.spelling import key, label

# Recognised names for each role, best first. dx is left out: it is not a count of real deaths.
ROLES = {
    "age": ("age", "x", "agestart", "agegroup", "ages", "exactage", "ageyears", "ageinterval"),
    "end": ("ageend",),
    "width": ("n", "width"),
    "year": ("year", "period", "cohort", "birthyear", "calendaryear"),
    "sex": ("sex", "gender"),
    "cause": ("cause", "causename", "causeofdeath", "causeid"),
    "probability": ("qx", "nqx", "q", "probability", "deathprobability", "probabilityofdying"),
    "rate": ("mx", "nmx", "rate", "rates", "deathrate", "mortalityrate", "mxc", "hazard"),
    "deaths": ("deaths", "death"),
    "exposure": ("exposure", "exposures", "personyears", "pyrs", "pop", "population"),
    "survivors": ("lx", "survivors", "numberoflives", "numbersurviving", "survival"),
    "lived": ("nlx", "personyearslived"),
    "ax": ("ax", "nax"),
    "expectancy": ("ex", "lifeexpectancy", "expectancy", "expectationoflife"),
}
SEXES = {
    "female": ("f", "female", "females", "w", "woman", "women"),
    "male": ("m", "male", "males", "man", "men"),
    "total": ("total", "both", "bothsexes", "all", "persons"),
}
_ALL_CAUSES = ("all", "total", "allcause", "allcauses")
_CONTENTS = {"rate": "death rates|mx_", "deaths": "deaths", "exposure": "exposure|population"}


def read_hmd(path: TableLike, **reading: Any) -> pd.DataFrame:
    """A Human Mortality Database file as downloaded, with or without its title.

    The columns are the file's. `Age` is the age at which each band starts, `OpenInterval` marks
    the band written like "110+", and "." is missing.
    """
    source = Columns(path, **reading)
    starts, ends = read_ages(source, "Age")
    source.refuse(np.isnan(starts), "Age", "is missing", "Download the file again.")
    table = source.table.copy()
    for name in table.columns:
        if key(name) not in ("age", "year", "cohort", "openinterval", "popname", "sex"):
            table[name] = source.numbers(name, allow_missing=True)
    table[source.name("Age")] = starts if (starts % 1).any() else starts.astype(int)
    table["OpenInterval"] = np.isinf(ends)
    return table


class MortalitySchedule:
    """The rows of a mortality file for one year and sex, and the role of each column."""

    def __init__(
        self,
        source: Any,
        year: Any,
        sex: Any,
        columns: Mapping[str, str] | None,
        reading: dict[str, Any],
        companion: bool = False,
    ) -> None:
        whole, where = Columns(source, **reading | {"where": None}), reading.get("where")
        if companion and where:  # a file of exposures may lack a column, such as the cause
            names = set(map(key, whole.table.columns))
            where = {name: values for name, values in where.items() if key(name) in names}
        self.source = Columns(whole, where=where)
        self.title = str(self.source.table.attrs.get("title", "")).lower()
        self.file = _file_name(source) or self.source.table.attrs.get("file", "")
        if "survivors" not in (columns or {}):
            _tell_lx_apart(self.source)
        self.roles = _roles(self.source, columns or {})
        self.wide: Any = None  # the chosen sex's column, where each sex has its own
        self.year = self._choose("year", year, label)
        self.sex = self._choose_sex(sex)

    def _choose(self, role: str, wanted: Any, spelling: Any) -> str | None:
        if role not in self.roles:
            if wanted is not None:
                raise InputError(
                    f"The table has no {role} column to find {wanted!r} in. Leave out {role}=, or "
                    f'name the column with columns={{"{role}": ...}}.'
                )
            return None
        codes, levels = self.source.labels(self.roles[role])
        place = _place(role, wanted, levels, spelling)
        alike = np.array([spelling(level) == spelling(levels[place]) for level in levels])
        self.source = self.source.keep(alike[codes])
        return levels[place]

    def _choose_sex(self, wanted: Any) -> str | None:
        names = [n for n in self.source.table.columns if len(str(n)) > 1 and _sex(n) in SEXES]
        valued = self.roles.keys() & {"probability", "rate", "deaths", "survivors"}
        if names and not valued:
            self.wide = names[_place("sex", wanted, names, _sex)]
            return self.wide
        if "sex" in self.roles or wanted is None:
            return self._choose("sex", wanted, _sex)
        stated = {
            _sex(word) for word in re.findall(r"\b(?:females?|males?|women|men)\b", self.title)
        }
        if match := re.search(r"([fmb])lt(?:per|coh)|lifetables_([fm])_", self.file):
            stated = stated or {_sex((match[1] or match[2]).replace("b", "both"))}
        if len(stated) == 1 and _sex(wanted) not in stated:
            raise InputError(f"The file is the {stated.pop()} table, not {wanted!r}.")
        if not stated:
            raise InputError("The table does not say which sex it is for. Leave out sex=.")
        return None

    def contents(self) -> str:
        """What a file with a column for each sex holds: "rate", "deaths" or "exposure"."""
        for text in (self.title.replace("total population", ""), self.file):
            for role, pattern in _CONTENTS.items():
                if re.search(pattern, text):
                    return role
        values = self.source.numbers(self.wide, allow_missing=True)
        if np.nanmax(values, initial=0) > 10:
            return "deaths"
        raise InputError(
            "Nothing says whether the table holds rates or probabilities. Name its column by "
            f'role, as in columns={{"rate": {self.wide!r}}}, and leave out sex=.'
        )

    def numbers(self, role: str) -> Array:
        return self.source.numbers(self.roles[role], allow_missing=True)

    def ages(self) -> tuple[Array, Array]:
        """Each row's first age and its band's width, which is NaN if the table does not say."""
        starts, ends = read_ages(self.source, self.roles["age"])
        self.source.refuse(np.isnan(starts), self.roles["age"], "is missing", "Give each an age.")
        if "end" in self.roles:
            ends = self.source.numbers(self.roles["end"], allow_missing=True, infinite=True)
            ends += not np.isin(ends[ends > starts], starts).any() and len(set(starts)) > 1
        elif "width" in self.roles:
            widths = self.source.numbers(self.roles["width"], allow_missing=True, infinite=True)
            if np.isin(starts + widths, starts).mean() >= 0.5:  # else n is a sample size
                ends = np.where(widths > 0, starts + widths, np.nan)
        return starts, ends - starts


def read_schedule(
    source: Any,
    year: Any,
    sex: Any,
    exposures: Any,
    columns: Mapping[str, str] | None,
    reading: dict[str, Any],
) -> tuple[str, Array, Any, dict[str, Any]]:
    """Which of LifeTable's ``from_`` methods suits a file, with the ages, values and options."""
    table = MortalitySchedule(source, year, sex, columns, reading)
    if table.wide is not None:
        table.roles[table.contents()] = table.wide
    ages, widths = table.ages()
    measures = ("probability", "rate", "deaths", "exposure", "survivors")
    found = {role: table.numbers(role) for role in measures if role in table.roles}
    if exposures is not None:
        matching = MortalitySchedule(exposures, table.year, table.sex, {}, reading, companion=True)
        found = _with_exposures(found, ages, matching)
    ranked = [role for role in (columns or {}) if role in measures] + list(measures)
    counted = "deaths" in found and "exposure" in found
    usable = [r for r in ranked if r in found and r != "exposure" and (r != "deaths" or counted)]
    if not usable:
        raise InputError(
            "Deaths need exposures. Pass exposures= with the matching file, or name the column "
            'with columns={"exposure": ...}.'
            if "deaths" in found
            else "The table has no death rates, probabilities, survivors or deaths among "
            f'{listing(table.source.table.columns)}. Name one, as in columns={{"rate": ...}}; '
            "a file of exposures goes in exposures=."
        )
    role = usable[0]
    rows, values = _one_row_an_age(table, ages, found[role], role)
    if role == "rate" and len(rows) > 10 and np.nanmedian(np.append(found[role], 0)) > 1:
        raise InputError(
            f"Most rates in {table.roles['rate']!r} are above 1. If they are per 1,000 or "
            "100,000, divide them to give deaths per person-year."
        )
    options = {"widths": widths[rows], **_shape_and_end(table, rows, ages[rows], role)}
    if role == "deaths":
        options["exposures"] = found["exposure"][rows]
        table.source.refuse(
            ~np.isclose(
                found["exposure"],
                found["exposure"][rows][np.searchsorted(ages[rows], ages)],
                equal_nan=True,
            ),
            table.roles.get("exposure", table.roles["age"]),
            "differs between causes at one age",
            "Every cause has the whole population's exposure.",
        )
    kind = {"probability": "probabilities", "rate": "rates"}.get(role, role)
    return kind, ages[rows], values, options


def _file_name(source: object) -> str:
    return Path(source).name.lower() if isinstance(source, str | Path) else ""


def split_by_year(source: Any, options: Mapping[str, Any]) -> Iterator[tuple[int, dict[str, Any]]]:
    """Each calendar year of a mortality file, with the arguments that read its table."""
    if "year" in options:
        raise InputError("read_years reads every year. Leave out year=, or use read.")
    reading = {name: x for name, x in options.items() if name in OPTIONS}

    def read_once(file: Any) -> Columns:
        whole = Columns(file, **reading | {"where": None})
        whole.table = whole.table.copy(deep=False)
        whole.table.attrs["file"] = _file_name(file)
        return whole

    arguments = {**options, "source": read_once(source)}
    if options.get("exposures") is not None:
        arguments["exposures"] = read_once(options["exposures"])
    rows = Columns(arguments["source"], where=options.get("where"))
    column = _roles(rows, options.get("columns") or {}).get("year")
    if column is None:
        raise InputError('The table has no year column. Name it with columns={"year": ...}.')
    periods: dict[int, str] = {}
    for period in rows.labels(column)[1]:
        if not re.match(r"\d{4}(?!\d)", period):
            raise InputError(f"Column {column!r} has {period!r}, which is not a calendar year.")
        # After a change of territory, "1920+" is the table that goes on from "1920-".
        if periods.setdefault(int(period[:4]), period) != period:
            if period[4:] not in ("+", "-"):
                raise InputError(
                    f"Two tables begin in {period[:4]}. Choose among them with where=."
                )
            periods[int(period[:4])] = f"{period[:4]}+"
    for year, period in sorted(periods.items()):
        yield year, arguments | {"year": period}


def _tell_lx_apart(source: Columns) -> None:
    """Only case tells survivors from person-years. Where it is lost, survivors come first."""
    names = source.table.columns.tolist()
    both = [i for i, name in enumerate(names) if re.sub(r"[()]", "", key(name)) == "lx"]
    if len(both) == 2:
        names[sorted(both, key=lambda i: "L" in names[i])[1]] = "nLx"
    elif both and re.sub(r"\W", "", names[both[0]]) == "Lx":
        names[both[0]] = "nLx"
    source.table = source.table.set_axis(names, axis=1)


def _roles(source: Columns, named: Mapping[str, str]) -> dict[str, Any]:
    for role in named.keys() - ROLES.keys():
        raise unknown("role for a column called", role, ROLES)
    roles = {role: source.name(column) for role, column in named.items()}
    names = [name for name in source.table.columns if name not in roles.values()]
    plain = {name: re.sub(r"[()]", "", key(name)) for name in names}
    for role, known in ROLES.items():
        for spelling in known:
            found = [name for name in names if plain[name] == spelling]
            if spelling == "ax" and any("(" in name for name in found):
                continue  # Social Security's a(x) is an annuity, and its M(x) a commutation column
            if spelling == "mx":
                found = [name for name in found if "M(" not in name]
            if found:
                roles.setdefault(role, found[0])
    if "age" not in roles:
        error = unknown("column", "age", source.table.columns)
        raise InputError(f'{error} Name it with columns={{"age": ...}}.')
    return roles


def _sex(text: object) -> str:
    word = key(label(text))
    return next((sex for sex, words in SEXES.items() if word in words), word)


def _place(role: str, wanted: Any, levels: Any, spelling: Any) -> int:
    spelt = [spelling(level) for level in levels]
    if wanted is None and len(set(spelt)) == 1:
        return 0
    if wanted is not None and spelling(wanted) in spelt:
        return spelt.index(spelling(wanted))
    choices = listing(levels) if len(levels) <= 12 else f"{levels[0]} to {levels[-1]}"
    problem = "several" if wanted is None else f"no {role} {wanted!r}, only"
    plural = {"year": " years:", "sex": " sexes:"}[role] * (wanted is None)
    raise InputError(f"The table holds {problem}{plural} {choices}. Choose one with {role}=.")


def _with_exposures(
    found: dict[str, Array], ages: Array, other: MortalitySchedule
) -> dict[str, Array]:
    if not found.keys() & {"deaths", "rate"}:
        raise InputError("exposures= goes with a file of deaths or of death rates.")
    if other.wide is not None:
        if re.search("deaths|death rates|mx_", other.title or other.file):
            raise InputError("exposures= names a file of deaths or rates, not of exposures.")
        other.roles["exposure"] = other.wide
    if "exposure" not in other.roles:
        raise unknown("column", "exposure", other.source.table.columns)
    exposure = pd.Series(other.numbers("exposure"), other.ages()[0])
    for age in exposure.index[exposure.index.duplicated()]:
        raise InputError(f"The exposures list age {age:g} twice. Give one row an age.")
    for age in np.setxor1d(ages, exposure.index):
        raise InputError(f"Age {age:g} is in only one of the two files. Use the same age bands.")
    years = exposure.loc[ages].to_numpy()
    deaths = found["deaths"] if "deaths" in found else found["rate"] * years
    return {"deaths": deaths, "exposure": years}


def _one_row_an_age(
    table: MortalitySchedule, ages: Array, values: Array, role: str
) -> tuple[Array, Any]:
    """A row for each age in order, and the values: by cause, if the table has causes."""
    source = table.source
    codes, causes = np.zeros(len(ages), dtype=int), ("",)
    if "cause" in table.roles and role != "survivors":
        codes, causes = source.labels(table.roles["cause"])  # type: ignore[assignment]
    starts, rows, place = np.unique(ages, return_index=True, return_inverse=True)
    repeated = pd.Series(place * len(causes) + codes).duplicated(keep=False).to_numpy()
    if repeated.any():
        age = ages[repeated][0]
        same = source.table[repeated & (ages == age)]
        differing = [n for n in same if n not in table.roles.values() and same[n].nunique() > 1]
        hint = f", which differ in {listing(differing, 4)}" if differing else ""
        raise InputError(
            f"Age {age:g} has {len(same)} rows{hint}, so bands overlap. Keep one population's "
            'rows, or name the column that tells them apart, as in columns={"year": ...}.'
        )
    if causes == ("",):
        return rows, values[rows]
    grid, listed = np.zeros((2, len(causes), len(starts)))
    grid[codes, place], listed[codes, place] = values, 1
    if role != "deaths":  # a count of zero is often left out, but a rate is not
        for i, j in np.argwhere(listed == 0):
            raise InputError(f"Cause {causes[i]!r} has a gap at age {starts[j]:g}. Add its row.")
    parts = dict(zip(causes, grid, strict=True))
    for name in [cause for cause in causes if key(cause) in _ALL_CAUSES][: len(causes) - 1]:
        total = parts.pop(name)
        rest = total - np.sum([*parts.values()], axis=0)
        for j in np.flatnonzero(rest < -0.01 * total):
            raise InputError(f"At age {starts[j]:g} the causes add up to more than {name!r}.")
        if (rest > 1e-9 * total).any():
            parts["other causes"] = np.maximum(rest, 0) + parts.get("other causes", 0)
    return rows, parts


def _shape_and_end(table: MortalitySchedule, rows: Array, ages: Array, role: str) -> dict[str, Any]:
    """What the other columns say of ax, and of life in the open band."""
    extras = ("ax", "expectancy", "lived", "survivors", "rate")
    other = {name: table.numbers(name)[rows] for name in extras if name in table.roles}
    if "cause" in table.roles:
        other.pop("rate", None)
    options: dict[str, Any] = {}
    widths = np.append(np.diff(ages), np.inf)
    with np.errstate(all="ignore"):
        if "ax" in other:
            options["ax"] = np.where(other["ax"] > 0, other["ax"], np.nan)
        elif "survivors" in other and other.keys() & {"lived", "expectancy"}:
            alive = other["survivors"]
            onward = alive * other.get("expectancy", np.nan)
            lived = other.get("lived", -np.diff(onward, append=0))
            ax = (lived - widths * np.append(alive[1:], 0)) / -np.diff(alive, append=0)
            # Rounding swamps ax where few die, and there it hardly matters.
            many = -np.diff(alive, append=0) > alive * (0.001 if "lived" in other else 0.05)
            options["ax"] = np.where(many & (ax > 0) & (ax < widths) & (widths > 1), ax, np.nan)
        if role in ("probability", "survivors"):
            last = {name: values[-1] for name, values in other.items()}
            candidates = [1 / last.get("rate", np.nan), last.get("expectancy", np.nan)]
            candidates.append(last.get("lived", np.nan) / last.get("survivors", np.nan))
            if role == "probability" and table.numbers(role)[rows][-1] < 1:
                candidates = candidates[1:2]  # the last row is a closed band
            for value in reversed(candidates):
                if 0 < value < np.inf:
                    options["last_expectancy"] = float(value)
    return options
