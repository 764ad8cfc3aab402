"""Repeated events and death, which one frailty ties together."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import ClassVar, NamedTuple

from frailtyfit.core.description import FrozenMap
from frailtyfit.core.errors import InputError, number, unknown
from frailtyfit.hazards.base import Baseline, Law
from frailtyfit.hazards.flexible import Cox
from frailtyfit.hazards.joint_law import JointLaw
from frailtyfit.hazards.laws import Gamma
from frailtyfit.hazards.lognormal import LogNormalFrailty
from frailtyfit.populations.structure import DEATH, EVENT, TERMINAL, Grouped
from frailtyfit.populations.survival import _instance

CLOCKS = ("calendar", "gap")


class _JointParts(NamedTuple):
    baseline: Mapping[str, Baseline]
    law: JointLaw


@dataclass(frozen=True, repr=False)
class JointFrailty(Grouped):
    r"""A model of repeated events and death, which one frailty ties together.

    Someone with covariates x and frailty Z has events at the rate :math:`Z \, r(t) \exp(x'b)`,
    until they die, with the hazard :math:`Z^\alpha h(t) \exp(x'c)`. It is fitted to a `Cohort` with
    a row for each interval between events, and a `terminal` column for death.

    Parameters and coefficients are named like ``shape[event]`` and ``age[death]``. The causes that
    an intervention can act on are "event" and "death".

    Args:
        baseline: The rate r of the repeated event, such as ``Weibull()``.
        terminal: The hazard h of death, which always runs on the cohort's own clock.
        law: The distribution of each person's Z: `Gamma`, the default, or `LogNormalFrailty`. None
            means no hidden variation.
        formula: The covariates of both parts, each with its own coefficients.
        terminal_formula: The covariates of death, if they differ. "" means none.
        alpha: The power of Z on death, or None to estimate it. At 0, events say nothing of death.
        clock: What r is a function of: "calendar" for the cohort's clock, or "gap" for the time
            since the last event or, before the first, since follow-up began.
        coefficients: Fixed values of coefficients, by the names that a fit prints.

    Example:
        Halving the death rate adds events, because people live to have them.

        >>> import frailtyfit as ff
        >>> model = ff.JointFrailty(
        ...     ff.Exponential(1.0), ff.Exponential(0.1), ff.Gamma(0.5), alpha=1
        ... )
        >>> forecast = ff.assess(model, ff.HazardRatio(0.5, cause="death"), horizon=10)
        >>> forecast.summary().loc[["baseline", "standardized"], "events"].round(1).to_dict()
        {'baseline': 5.6, 'standardized': 7.2}
    """

    family = "survival"
    aft: ClassVar[bool] = False  # type: ignore[misc]
    shape_formula = varying = None
    background = background_age = background_by = background_year = None

    baseline: Baseline
    terminal: Baseline
    law: Law | None = field(default=Gamma())
    formula: str | None = None
    _: KW_ONLY
    terminal_formula: str | None = None
    alpha: float | None = None
    clock: str = "calendar"
    coefficients: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        wanted = "a baseline for the repeated event and one for death, such as Weibull()"
        for baseline in (self.baseline, self.terminal):
            if isinstance(_instance(baseline, Baseline, wanted), Cox):
                raise InputError(
                    "JointFrailty needs baselines with parameters. For one that assumes little of "
                    "the shape, use Spline() in place of Cox()."
                )
        if not all(term.frail for term in self.baseline._terms()):
            raise InputError(
                f"{type(self.baseline).__name__} has a background outside frailty, which only "
                "death can have here. For the repeated event, use Gompertz() or Spline()."
            )
        laws = "Gamma() or LogNormalFrailty() as the law of a JointFrailty"
        if self.law is not None and type(_instance(self.law, Law, laws)) not in (
            Gamma,
            LogNormalFrailty,
        ):
            raise InputError(f"Expected {laws}, not {self.law!r}.")
        if self.clock not in CLOCKS:
            raise unknown("choice of clock=", self.clock, CLOCKS)
        if self.alpha is not None:
            number("alpha", self.alpha, -25, 25)
        for formula in (self.formula, self.terminal_formula):
            _instance(formula or "", str, "a formula such as 'age + C(sex)'")
        if self.coefficients is not None:
            given = _instance(self.coefficients, Mapping, "a dictionary of coefficients")
            self._set(coefficients=FrozenMap({k: number(str(k), x) for k, x in given.items()}))
            if given and not self._formulas():
                raise InputError("coefficients need a formula that names their terms.")

    @property
    def _law(self) -> JointLaw:
        """Without any variation in Z, its power means nothing."""
        law = self.law or Gamma(0.0)
        assert isinstance(law, Gamma | LogNormalFrailty)
        return JointLaw(law, 1.0 if law.variance == 0 else self.alpha)

    def _groups(self) -> Sequence[_JointParts]:
        return (_JointParts(FrozenMap({EVENT: self.baseline, DEATH: self.terminal}), self._law),)

    def _formulas(self) -> dict[str, str]:
        of_death = self.formula if self.terminal_formula is None else self.terminal_formula
        given = {"hazard": self.formula, TERMINAL: of_death}
        return {design: x for design, x in given.items() if x and x.strip() not in ("", "1")}
