"""The models of a single lifetime: continuous frailty, and mixtures of groups."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, TypeAlias

from frailtyfit.core.description import FrozenMap
from frailtyfit.core.errors import InputError, number
from frailtyfit.data.life_table import LifeTable
from frailtyfit.hazards.base import Baseline, Law, as_tuple
from frailtyfit.hazards.members import MemberLaw
from frailtyfit.hazards.shares import checked_shares
from frailtyfit.populations.background import Background, checked_background
from frailtyfit.populations.effects import check_covariate_effects
from frailtyfit.populations.structure import Grouped
from frailtyfit.populations.varying import Varying, checked_varying

MAX_COMPONENTS = 50
MAX_CAUSES = 50
Hazard: TypeAlias = Baseline | Mapping[str, Baseline]  # one baseline, or one for each cause


def _instance(value: Any, kind: type, wanted: str) -> Any:
    if isinstance(value, type) and issubclass(value, kind):
        raise InputError(f"Write {value.__name__}(), with its parentheses.")
    if not isinstance(value, kind):
        raise InputError(f"Expected {wanted}, not {value!r}.")
    return value


def _hazard(value: Any) -> Any:
    """Check a baseline, or a dictionary of them by cause."""
    wanted = "a baseline such as Weibull()"
    if isinstance(value, LifeTable):
        raise InputError(
            "A life table is a population's hazard, not an individual's. Use "
            "table_model(table, law) to recover the individual one, or give it as background=."
        )
    if not isinstance(value, Mapping):
        return _instance(value, Baseline, wanted)
    if not 1 <= len(value) <= MAX_CAUSES:
        raise InputError(f"Give from 1 to {MAX_CAUSES} causes, not {len(value)}.")
    return FrozenMap({cause: _instance(item, Baseline, wanted) for cause, item in value.items()})


class SurvivalModel(Grouped):
    """What `Frailty` and `Mixture` share."""

    family = "survival"

    @abstractmethod
    def _groups(self) -> Sequence["Frailty"]:
        """The hidden groups, each as a baseline and a law."""

    def _check(self) -> None:
        for formula in self._formulas().values():
            _instance(formula, str, "a formula such as 'age + C(sex)'")
        self._set(varying=checked_varying(self.varying))
        check_covariate_effects(self)
        if self.coefficients is not None:
            given = _instance(dict(self.coefficients), dict, "a dictionary of coefficients")
            self._set(coefficients=FrozenMap({k: number(str(k), x) for k, x in given.items()}))
            if given and not self._formulas():
                raise InputError("coefficients need a formula that names their terms.")
        self._set(background=checked_background(self))
        if self.background is None:
            return
        if any(isinstance(group.baseline, Mapping) for group in self._groups()):
            raise InputError("With competing causes, give the background as one of the causes.")


@dataclass(frozen=True, repr=False)
class Frailty(SurvivalModel):
    r"""A proportional hazards model in which people also differ in hidden risk, or frailty.

    Someone with covariates x and frailty Z has the hazard

    .. math:: Z \, h(t) \exp(x'b).

    The frail have the event first, so the survivors' hazard rises more slowly than any one
    person's. That is selection, which `assess` allows for. Z is shared within each cluster of the
    cohort, and otherwise belongs to one person.

    A parameter that is given a number is fixed, and `fit` or `sample` estimates the others. A model
    with every parameter fixed can go straight to `assess`, `predict` or `simulate`.

    Args:
        baseline: The hazard h, such as ``Weibull()`` or ``Cox()``; or a dictionary of baselines by
            competing cause. Causes share Z, and each has its own coefficients.
        law: The distribution of Z at time 0, such as ``Gamma()``. None means no hidden variation.
        formula: The covariates, such as ``"age + C(sex)"``. A term ``offset(0.02 * age)`` is added
            to x'b as it stands.
        aft: Whether covariates stretch time instead: the cumulative hazard is Z H(t exp(-x'b)), so
            positive coefficients lengthen life. A background keeps the ordinary clock.
        shape_formula: Covariates on the log of the baseline's shape (its sigma, if it has one), or
            on a Gompertz slope itself. Their coefficients are named like ``shape:age``.
        varying: Terms whose effect changes with time. ``{"age": "log"}`` adds ``age:log(t)`` to the
            log hazard ratio of `Cox`, or to the log cumulative hazard ratio of `Weibull` or
            `Spline`. ``{"arm": [90]}`` adds ``arm:t>90`` to the log hazard ratio after time 90.
        coefficients: Fixed values of coefficients, by the names that a fit prints.
        background: A known hazard added outside frailty and covariates: a `LifeTable`, or a
            baseline with every parameter fixed; or a dictionary of them, as below.
        background_age: The column with each person's age at time 0, if time is not age.
        background_by: The column, such as sex, whose values are the keys of `background`.
        background_year: The column with each person's calendar year or date at time 0. Then
            `background`, or each group's part of it, is a dictionary of life tables by year. Each
            holds from 1 January of its year until the next one listed, and the last for ever.

    Example:
        >>> import frailtyfit as ff
        >>> kidney = ff.load_dataset("kidney")
        >>> cohort = ff.Cohort(kidney, time="time", event="status", cluster="id")
        >>> model = ff.Frailty(ff.Weibull(), ff.Gamma(), formula="C(sex)")
        >>> ff.fit(model, cohort).params.round(2).to_dict()
        {'rate': 0.02, 'shape': 1.21, 'variance': 0.5, 'C(sex)[T.2]': -1.88}
    """

    baseline: Hazard
    law: Law | None = None
    formula: str | None = None
    _: KW_ONLY
    aft: bool = False
    shape_formula: str | None = None
    varying: Varying | None = None
    coefficients: Mapping[str, float] | None = None
    background: Background | None = None
    background_age: str | None = None
    background_by: str | None = None
    background_year: str | None = None

    def __post_init__(self) -> None:
        self._set(baseline=_hazard(self.baseline))
        if self.law is not None:
            _instance(self.law, Law, "a frailty law such as Gamma(), or None")
        self._check()

    def _groups(self) -> Sequence["Frailty"]:
        return (self,)


@dataclass(frozen=True, repr=False)
class Mixture(SurvivalModel):
    """A model in which people belong, unseen and for life, to one of several groups.

    The population's survival is the mean of the groups', weighted by their shares at time 0. A cure
    model is a mixture in which one group is never at risk. A cluster shares its group.

    Args:
        components: Each group's baseline, dictionary of baselines by cause, or
            ``Frailty(baseline, law)``. ``Exponential(rate=0)`` is a cured group. Components with
            the same description are reported from the lowest risk to the highest.
        shares: The groups' shares at time 0. None, or an entry of None, is estimated.
        formula: Covariates that multiply every group's hazard alike.
        aft, shape_formula, varying, coefficients: As in `Frailty`.
        share_formula: Covariates on the log odds of each group against the last. ``share[j]`` is
            then the share when they are all 0.
        background, background_age, background_by, background_year: A known hazard, as in `Frailty`.

    Example:
        Three in ten are cured, so survival levels off at 0.3.

        >>> import frailtyfit as ff
        >>> model = ff.Mixture([ff.Exponential(0), ff.Exponential(0.5)], shares=[0.3, 0.7])
        >>> ff.predict(model, times=[1, 5, 50])["survival"].round(2).tolist()
        [0.72, 0.36, 0.3]
    """

    _numbered_groups = True

    components: Sequence[Hazard | Frailty]
    shares: Sequence[float | None] | None = None
    formula: str | None = None
    _: KW_ONLY
    aft: bool = False
    shape_formula: str | None = None
    varying: Varying | None = None
    share_formula: str | None = None
    coefficients: Mapping[str, float] | None = None
    background: Background | None = None
    background_age: str | None = None
    background_by: str | None = None
    background_year: str | None = None

    def __post_init__(self) -> None:
        components = as_tuple("components", self.components)
        if not 1 <= len(components) <= MAX_COMPONENTS:
            raise InputError(f"Give from 1 to {MAX_COMPONENTS} components, not {len(components)}.")
        self._set(components=tuple(c if isinstance(c, Frailty) else _hazard(c) for c in components))
        if any(group.formula or group.background is not None for group in self._groups()):
            raise InputError("Give the formula and background to the Mixture, not to a component.")
        if any(group.aft or group.shape_formula for group in self._groups()):
            raise InputError("Give aft and shape_formula to the Mixture, not to a component.")
        for law in (group.law for group in self._groups() if isinstance(group.law, MemberLaw)):
            raise InputError(
                f"{type(law).__name__} cannot be a component's law. Use it in a Frailty, or give "
                "the component Gamma()."
            )
        if len({isinstance(group.baseline, Mapping) for group in self._groups()}) > 1:
            raise InputError("Name the causes in every component, or in none.")
        if self.share_formula and len(components) == 1:
            raise InputError("share_formula needs at least two components.")
        if self.shares is not None:
            self._set(shares=self._shares())
        self._check()

    def _groups(self) -> Sequence[Frailty]:
        return [c if isinstance(c, Frailty) else Frailty(c) for c in self.components]

    def _shares(self) -> tuple[float | None, ...]:
        return checked_shares(self.shares, len(self.components))

    def _formulas(self) -> dict[str, str]:
        return super()._formulas() | ({"share": self.share_formula} if self.share_formula else {})


def map_baselines(model: SurvivalModel, change: Callable[[Baseline], Baseline]) -> Any:
    """The same model with each of its own baselines changed."""

    def changed(item: Any) -> Any:
        if isinstance(item, Frailty):
            return replace(item, baseline=changed(item.baseline))
        if isinstance(item, Mixture):
            return replace(item, components=[changed(c) for c in item.components])
        if isinstance(item, Mapping):
            return {cause: change(baseline) for cause, baseline in item.items()}
        return change(item)

    return changed(model)
