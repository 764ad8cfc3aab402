"""A fit's checks against its data, in words: the failures, the verdict and the table."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field

import pandas as pd

from frailtyfit.core.digits import p_value
from frailtyfit.core.errors import FrailtyfitWarning
from frailtyfit.data.cohort import Cohort
from frailtyfit.report.document import Note, Part, Table
from frailtyfit.report.fit_sections import Result

COLUMNS = ["test", "statistic", "df", "p_value", "passed", "finding"]
SKIPPED = "the checks were skipped on request"


@dataclass(frozen=True)
class Checked:
    """A result with the `table` that `check` made of it.

    Attributes:
        problem: Why no check at all was made, if one would have applied.
    """

    result: Result
    table: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=COLUMNS))
    problem: str = ""

    @property
    def not_tested(self) -> dict[str, str]:
        """Why each missing test was not made."""
        return {"all": self.problem} if self.problem else self.table.attrs.get("not_tested", {})

    @property
    def failed(self) -> pd.DataFrame:
        return self.table[~self.table["passed"].astype(bool)]

    @property
    def passed(self) -> bool:
        """Whether some tests were made, and none failed."""
        return len(self.table) > 0 and not len(self.failed)

    def failures(self) -> list[str]:
        return [f"{x.test}{_p_value(x.p_value)}. {x.finding}" for x in self.failed.itertuples()]

    def verdict(self) -> Iterator[str]:
        """One sentence on the checks, unless the model is of a family that has none."""
        if self.problem:
            yield Note(f"The fit was not checked against its data: {self.problem}.")
        elif len(self.failed):
            yield (
                f"{len(self.failed)} of {len(self.table)} checks against the data failed "
                f"({', '.join(self.failed['test'])}), so the intervals may miss by more than "
                "they say."
            )
        elif len(self.table):
            yield (
                f"No check against the data failed ({', '.join(self.table['test'])}). That does "
                "not prove the model's form."
            )
        elif self.not_tested:
            yield "None of the checks against the data could be made."

    def parts(self) -> list[Part]:
        parts: list[Part] = []
        if len(self.table):
            numbers = pd.DataFrame(self.table).drop(columns="finding").set_index("test")
            parts.append(Table("Tests of the model against the data:", numbers))
        skipped = self.table.attrs.get("not_tested", {})
        notes = [*self.table.attrs.get("notes", ())]
        notes += [f"Not tested, {test}: {why}." for test, why in skipped.items()]
        return [*parts, *map(Note, notes)]


def _p_value(p: float) -> str:
    if pd.isna(p):
        return ""
    return f" (p = {p_value(p)})".replace("= <", "<")


def checked(result: Result, wanted: bool = True) -> Checked:
    """Run `check` where it applies. Whatever goes wrong with it is reported, never raised."""
    from frailtyfit.analyses.checking import check

    prior_only = getattr(result, "_run", {}).get("prior_only")
    if not isinstance(result.data, Cohort) or prior_only:
        return Checked(result)
    if not wanted:
        return Checked(result, problem=SKIPPED)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FrailtyfitWarning)  # the table says the same
            return Checked(result, check(result))
    except Exception as error:  # the fit and its forecast stand without the checks
        reason = str(error).rstrip(".") or type(error).__name__
        return Checked(result, problem=f"the checks could not be run ({reason})")
