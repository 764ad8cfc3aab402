"""Several models of one population, to be weighed against each other."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from frailtyfit.core.description import FrozenMap
from frailtyfit.core.errors import InputError, number, unknown
from frailtyfit.hazards.base import as_tuple
from frailtyfit.hazards.baselines import Exponential
from frailtyfit.populations.background import Background, background_settings
from frailtyfit.populations.model import Model, required_model
from frailtyfit.populations.survival import Frailty

RULES = ("tempered", "aic", "equal")
USUAL_VARIANCES = (0.0, 2.0)


@dataclass(frozen=True, repr=False)
class Average(Model):
    """A weighted average of models, for when the form of the baseline and law is not known.

    `fit` and `sample` turn it into an `AverageFit`, whose intervals include the choice of model.

    Args:
        candidates: Models of one family, in a list or by name. By default the package chooses
            baselines and laws that suit the cohort, and the other arguments apply to them all.
        formula: The covariates, such as ``"age + C(sex)"``.
        background, background_age, background_by, background_year: A known hazard, as in `Frailty`.
        variances: The lowest and highest frailty variance that the default candidates span when the
            data cannot separate frailty from the baseline's shape. The default is 0 to 2.
        weights: ``"tempered"`` is the rule that keeps intervals honest when no candidate is true.
            ``"aic"`` gives Akaike's weights, and ``"equal"`` equal ones. For your own candidates it
            may be a number for each.

    Example:
        >>> import frailtyfit as ff
        >>> kidney = ff.load_dataset("kidney")
        >>> cohort = ff.Cohort(kidney, time="time", event="status", cluster="id")
        >>> candidates = {
        ...     "alike": ff.Frailty(ff.Weibull(), None, "C(sex)"),
        ...     "frail": ff.Frailty(ff.Weibull(), ff.Gamma(), "C(sex)"),
        ... }
        >>> average = ff.fit(ff.Average(candidates, weights="aic"), cohort)
        >>> average.weights.round(2).to_dict()
        {'frail': 0.96, 'alike': 0.04}
    """

    family = "average"

    candidates: Sequence[Model] | Mapping[str, Model] | None = None
    formula: str | None = None
    _: KW_ONLY
    background: Background | None = None
    background_age: str | None = None
    background_by: str | None = None
    background_year: str | None = None
    variances: Sequence[float] = USUAL_VARIANCES
    weights: str | Sequence[float] = "tempered"

    def __post_init__(self) -> None:
        self._set(variances=_checked_variances(self.variances))
        if self.candidates is None:
            checked = self._like(Exponential())  # it checks the formula and the background
            self._set(background=checked.background)
        else:
            self._set(candidates=_checked_candidates(self.candidates))
            self._refuse_unused_settings()
        self._set(weights=self._checked_weights())

    def _like(self, baseline: Any, law: Any = None) -> Frailty:
        """A candidate with this average's covariates and background."""
        return Frailty(baseline, law, self.formula, **background_settings(self))

    def _example(self) -> Model:
        """A model that reads the same kind of data as every candidate does."""
        return next(iter(self._own_candidates().values()), None) or self._like(Exponential())

    def _refuse_unused_settings(self) -> None:
        for name in self._given().keys() - {"candidates", "weights"}:
            remedy = (
                "List a candidate for each, such as Frailty(Spline(), Gamma(0.5))."
                if name == "variances"
                else "Give it to each of your own."
            )
            raise InputError(f"{name}= is for the default candidates. {remedy}")

    def _checked_weights(self) -> str | tuple[float, ...]:
        if isinstance(self.weights, str):
            if self.weights not in RULES:
                raise unknown("rule for weights", self.weights, RULES)
            return self.weights
        given = self.weights
        if isinstance(given, Mapping):
            raise InputError("Give the weights as a list, in the order of the candidates.")
        weights = tuple(number("A weight", x, 0) for x in as_tuple("weights", given))
        if len(weights) != len(self.candidates or ()) or not any(weights):
            raise InputError(
                "Numbers as weights need your own list of candidates, with one for each and at "
                "least one above 0."
            )
        return weights

    def _own_candidates(self) -> dict[str, Model]:
        """The user's candidates by name. One without a name is called by its description."""
        if isinstance(self.candidates, Mapping):
            return dict(self.candidates)
        return {repr(model): model for model in self.candidates or ()}

    def _free(self) -> list[str]:
        return ["the candidates and their weights"]


def _checked_variances(variances: Sequence[float]) -> tuple[float, ...]:
    ends = tuple(number("A variance", x, 0, 20) for x in as_tuple("variances", variances))
    if len(ends) != 2 or ends[0] > ends[1]:
        raise InputError(f"variances must be the lowest and highest, as in (0, 2), not {ends}.")
    return ends


def _checked_candidates(given: Any) -> tuple[Model, ...] | FrozenMap[Model]:
    if isinstance(given, str):
        raise InputError(f"The first argument is a list of models. Write formula={given!r}.")
    named = isinstance(given, Mapping)
    models = tuple(map(required_model, given.values() if named else as_tuple("candidates", given)))
    if not models:
        raise InputError("The list of candidates is empty. Leave it out for the default ones.")
    if any(isinstance(model, Average) for model in models):
        raise InputError("A candidate cannot be an Average itself. List its models instead.")
    if len({model.family for model in models}) > 1:
        raise InputError("The candidates must be of one family, as they share their data.")
    if len({getattr(model, "background_age", None) for model in models}) > 1:
        raise InputError("The candidates must agree about background_age.")
    if len(set(map(repr, models))) < len(models):
        raise InputError("A candidate is listed twice. To give it more weight, use weights=.")
    return FrozenMap(given) if named else models
