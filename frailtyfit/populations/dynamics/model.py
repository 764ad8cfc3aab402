"""The Woodbury-Manton model: quadratic hazards in risk factors that move linearly."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.description import NOT_GIVEN, Description, FrozenMap, Given
from frailtyfit.core.errors import InputError, listing, number, whole
from frailtyfit.core.types import Numbers
from frailtyfit.populations.dynamics import checks
from frailtyfit.populations.model import Model

VECTORS = ("intercept", "age_effect")
MATRICES = ("transition", "age_transition")
LATENT = ("measurement_error", "personal_levels")  # covariances that a model may go without
LEVEL_MEANS = ("level_slopes", "level_trend")
SQUARE = (*MATRICES, "noise", *LATENT, "level_slopes")
DIAGONAL = "diagonal"
# A vector or matrix, in which None stands for an entry to estimate.
Entries: TypeAlias = Numbers | Sequence[float | Sequence[float | None] | None] | None


@dataclass(frozen=True, repr=False)
class QuadraticHazard(Description):
    r"""The hazard of one cause of death in `RiskDynamics`, which is quadratic in the factors.

    .. math::
        h(t, x) = \text{rate} \; e^{\text{slope} \; t}
        \left(\text{floor} + (x - \text{optimum})' B (x - \text{optimum}) / 2\right)

    B is the `curvature` and t the time since the model's starting age (Tolley and Manton, 1991).
    Give `floor`, `optimum` and `curvature` together, or leave all three to be estimated.

    Args:
        floor: The hazard at the lowest-risk profile.
        optimum: The lowest-risk profile: a value for each factor.
        curvature: A positive semidefinite matrix, or its diagonal. ``"diagonal"`` estimates a
            diagonal one.
        slope: The Gompertz slope.
        rate: A multiplier. It is confounded with the floor and curvature, so it can be estimated
            (``rate=None``) only when they are given.
        rank: Estimate a curvature of at most this rank. 1 makes the hazard quadratic in a single
            risk score, and 0 leaves a Gompertz hazard that ignores the factors.
        additive: Let the Gompertz term multiply the floor alone, as in R's stpm.

    Example:
        Life expectancy at 50, at the optimal blood pressure and at a high one.

        >>> import frailtyfit as ff
        >>> hazard = ff.dynamics.QuadraticHazard(0.005, [120], [1e-5], slope=0.08)
        >>> model = ff.RiskDynamics(
        ...     ["pressure"], hazard, step=1, intercept=[15], transition=[0.9], noise=[40],
        ...     age_effect=0, age_transition=0, age=50, mean=[135], covariance=[200]
        ... )
        >>> for pressure in (120, 160):
        ...     forecast = ff.assess(model, target={"pressure": pressure})
        ...     print(f"{forecast.summary().loc['baseline', 'life_years']:.1f}")
        24.9
        22.2
    """

    floor: float | None = None
    optimum: Given[Numbers | None] = NOT_GIVEN
    curvature: Given[Numbers | None] = NOT_GIVEN
    _: KW_ONLY
    slope: float | None = None
    rate: float | None = 1.0
    rank: int | None = None
    additive: bool = False

    def __post_init__(self) -> None:
        self._set(
            slope=None if self.slope is None else number("slope", self.slope),
            rate=None if self.rate is None else number("rate", self.rate, 0, strict=True),
            rank=None if self.rank is None else whole("rank", self.rank, 0),
            additive=bool(self.additive),
        )
        if isinstance(self.curvature, str) and self.curvature != DIAGONAL:
            raise InputError(f"curvature is a matrix or 'diagonal', not {self.curvature!r}.")
        known = self.curvature is not None and not isinstance(self.curvature, str)
        if len({known, self.floor is not None, self.optimum is not None}) > 1:
            raise InputError(
                "Give a QuadraticHazard's floor, optimum and curvature together, or leave all "
                "three to be estimated. For a hazard that ignores the factors, use rank=0."
            )
        if self.rank is not None and self.curvature is not None:
            raise InputError("Give a QuadraticHazard either a rank or a curvature, not both.")
        if self.rate is None and not known:
            raise InputError(
                "rate cannot be estimated beside the floor and curvature, which set the same "
                "level. Leave rate out, or give floor, optimum and curvature."
            )
        if known:
            optimum = np.atleast_1d(checks.numbers("optimum", self.optimum))
            labels = [f"factor {index + 1}" for index in range(len(optimum))]
            self._set(
                floor=number("floor", self.floor, 0),
                optimum=checks.frozen(checks.vector("optimum", optimum, labels)),
                curvature=checks.frozen(checks.covariance("curvature", self.curvature, labels)),
            )

    @classmethod
    def from_coefficients(
        cls, constant: float, linear: Numbers, curvature: Numbers, **others: Any
    ) -> "QuadraticHazard":
        """Make the hazard whose quadratic is ``constant + linear'x + x' curvature x / 2``.

        Args:
            constant: The quadratic's value where every factor is 0.
            linear: A coefficient for each factor.
            curvature: A positive semidefinite matrix, or its diagonal.
            **others: The keywords of `QuadraticHazard`, such as `slope`.

        Returns:
            The `QuadraticHazard`. One that would be negative for some people is refused.
        """
        b = np.atleast_1d(checks.numbers("linear", linear))
        square = checks.covariance(
            "curvature", curvature, [f"factor {i + 1}" for i in range(len(b))]
        )
        block = np.block([[2 * number("constant", constant), b], [b[:, None], square]])
        checks.semidefinite(
            "The hazard would be negative for some people, because the matrix "
            "[[2 constant, linear'], [linear, curvature]]",
            block,
        )
        size = np.sqrt(np.where(np.diag(square) > 0, np.diag(square), 1.0))
        optimum = -np.linalg.lstsq(square / np.outer(size, size), b / size, rcond=1e-12)[0] / size
        return cls(max(constant + b @ optimum / 2, 0.0), optimum, square, **others)

    def _shape(self) -> Array:
        """The given M for which the quadratic is z'Mz / 2, where z is 1 and then the factors."""
        away = np.column_stack([-np.array(self.optimum), np.eye(len(self.optimum))])
        shape = away.T @ np.array(self.curvature) @ away
        shape[0, 0] += 2 * (self.floor or 0.0)
        return shape

    def _free(self) -> list[str]:
        shape = ["floor", "optimum", "curvature"] if self.floor is None else []
        return shape + [name for name in ("slope", "rate") if getattr(self, name) is None]


@dataclass(frozen=True, repr=False)
class RiskDynamics(Model):
    """A model of risk factors that change with age, and of the deaths that they cause.

    This is Woodbury and Manton's model, which is fitted to a `Panel`. The factors x move linearly
    with noise, and the hazard of each cause of death is quadratic in them.

    With ``mu = intercept + age_effect age + (transition + age_transition age) x``, the factors
    follow ``x_next = mu + Normal(0, noise)`` from one `step` to the next or, without a step,
    ``dx = mu dt + Normal(0, noise dt)``.

    What is left out is estimated. A matrix may be given as its diagonal, as 0 to remove the term,
    or as ``"diagonal"`` to estimate the diagonal alone. In the four terms of mu, an entry of None
    is estimated beside entries that are fixed.

    Args:
        factors: The risk factors' names; by default, all those of the panel.
        causes: A `QuadraticHazard` for each cause by name, or one that serves for every cause.
        step: The time between examinations in the discrete form. None is continuous time.
        intercept: The constant in mu, for each factor.
        transition: The matrix by which the factors themselves enter mu.
        age_effect: The change in the intercept per unit of age, for each factor.
        age_transition: The change in the transition matrix per unit of age.
        noise: The covariance of the factors' random changes, in one step or per unit of time.
        age: The starting age, from which the Gompertz terms count time. For a fit, the default is
            the panel's mean age at the first visit, rounded.
        mean: The factors' mean at `age`. For a fit, the default comes from the first visits.
        covariance: Their covariance at `age`, likewise.
        by: A column of the panel, such as sex, for each value of which a separate model is fitted.
        exact_deaths: In the discrete form, use each death's time, and not only its step.
        measurement_error: True estimates the covariance of a visit's errors, ``"diagonal"`` their
            variances alone, and numbers give it. The hazards, the dynamics, `mean` and `covariance`
            are then those of the true factors.
        personal_levels: Give each person a lasting addition to the intercept, so that they return
            to a level of their own, or keep a trend of their own. True, ``"diagonal"`` or numbers
            are for the additions' covariance among people who start with the same factors.
        level_slopes: The regression of those additions on the factors at the start.
        level_trend: The change in their mean with the age at the first visit, which a fit needs
            because those who enter late are survivors. A model with no panel needs none.

    Example:
        >>> import frailtyfit as ff
        >>> hazard = ff.dynamics.QuadraticHazard(0.005, [120], [1e-5], slope=0.08)
        >>> model = ff.RiskDynamics(
        ...     ["pressure"], hazard, step=1, intercept=[15], transition=[0.9], noise=[40],
        ...     age_effect=0, age_transition=0, age=50, mean=[135], covariance=[200]
        ... )
        >>> forecast = ff.assess(model, ff.dynamics.FixFactor("pressure", 120))
        >>> forecast.summary()["life_years"].round(1).to_dict()
        {'baseline': 24.0, 'standardized': 30.0}
    """

    factors: Given[Sequence[str] | None] = NOT_GIVEN
    causes: Given[QuadraticHazard | Mapping[str, QuadraticHazard] | None] = NOT_GIVEN
    _: KW_ONLY
    step: float | None = None
    intercept: Entries = None
    transition: Entries = None
    age_effect: Entries = None
    age_transition: Entries = None
    noise: Numbers | None = None
    age: float | None = None
    mean: Numbers | None = None
    covariance: Numbers | None = None
    by: str | None = None
    exact_deaths: bool = False
    measurement_error: bool | Numbers = False
    personal_levels: bool | Numbers = False
    level_slopes: Entries = None
    level_trend: Entries = None

    family = "dynamics"

    def __post_init__(self) -> None:
        self._set(
            factors=None if self.factors is None else checks.names("factors", self.factors),
            causes=_tidy_causes(self.causes),
            step=None if self.step is None else number("step", self.step, 0, strict=True),
            age=None if self.age is None else number("age", self.age, 0),
            by=None if self.by is None else str(self.by),
            exact_deaths=bool(self.exact_deaths),
        )
        if self.exact_deaths and self.step is None:
            raise InputError("exact_deaths needs a step: continuous time always uses exact times.")
        if (self.mean is None) != (self.covariance is None):
            raise InputError("Give the starting mean and covariance together (0 for no spread).")
        for name in (*VECTORS, *MATRICES, "noise", "mean", "covariance", *LEVEL_MEANS):
            self._set(**{name: self._tidy(name, getattr(self, name))})
        for name in LATENT:
            value = getattr(self, name)
            switch = isinstance(value, bool | np.bool_)
            self._set(**{name: bool(value) if switch else self._tidy(name, value) or False})
        for name in () if self.personal_levels else LEVEL_MEANS:
            if getattr(self, name) is not None:
                raise InputError(f"{name} describes personal levels. Add personal_levels=True.")
        given = self.causes.values() if isinstance(self.causes, Mapping) else [self.causes]
        shaped = [hazard for hazard in given if hazard is not None and hazard.floor is not None]
        for hazard in shaped:
            checks.vector("optimum", hazard.optimum, self._named("optimum"))
        if self.age is None and (self.mean is not None or any(h.slope != 0 for h in shaped)):
            raise InputError("Give the starting age, at which the mean and the hazards hold.")

    def _named(self, what: str) -> Sequence[str]:
        if self.factors is None:
            raise InputError(f"Name the factors, so that the entries of {what} have a meaning.")
        return self.factors

    def _tidy(self, name: str, value: Any) -> Any:
        if value is None:
            return None
        if isinstance(value, str):
            if value != DIAGONAL or name not in SQUARE:
                raise InputError(f"{name} must be numbers, not {value!r}.")
            return value
        if np.isscalar(value) and number(name, value) == 0:
            return 0.0
        factors = self._named(name)
        if name in ("noise", "covariance", *LATENT):
            return checks.frozen(checks.covariance(name, value, factors))
        shaped = checks.matrix if name in SQUARE else checks.vector
        return checks.frozen(shaped(name, value, factors, gaps=name != "mean"))

    def _entries(self, name: str) -> Array:
        """One of the model's vectors or matrices, with NaN for each entry to estimate."""
        value, size = getattr(self, name), len(self.factors)
        if value == DIAGONAL:
            return np.diag(np.full(size, np.nan))
        shape = (size,) if name in (*VECTORS, "mean", "level_trend") else (size, size)
        value = None if value is True else value
        return np.broadcast_to(np.array(value, dtype=float), shape).copy()

    def _hazards(self, causes: Sequence[str] | None = None) -> dict[str, QuadraticHazard]:
        """Each cause's hazard. `causes` are those of a panel."""
        if not isinstance(self.causes, Mapping):
            return dict.fromkeys(causes or ["death"], self.causes or QuadraticHazard())
        if missing := [cause for cause in causes or () if cause not in self.causes]:
            raise InputError(
                f"The panel has deaths from {listing(missing)}, but the model's causes are "
                f"{listing(self.causes)}. Add a QuadraticHazard for each, or censor those deaths."
            )
        return dict(self.causes)

    def _free(self) -> list[str]:
        if self.factors is None:
            return ["every parameter"]
        blocks = [*VECTORS, *MATRICES, "noise", "mean", "covariance", *LATENT]
        blocks += ["level_slopes"] if self.personal_levels else []
        free = [name for name in blocks if np.isnan(self._entries(name)).any()]
        for cause, hazard in self._hazards().items():
            free += [label(name, cause) for name in hazard._free()]
        return free


def _tidy_causes(causes: Any) -> Any:
    if causes is None or isinstance(causes, QuadraticHazard):
        return causes
    if not isinstance(causes, Mapping):
        causes = dict.fromkeys(checks.names("causes", causes), QuadraticHazard())
    if not causes or not all(isinstance(item, QuadraticHazard) for item in causes.values()):
        raise InputError("causes must give a QuadraticHazard for each cause's name.")
    return FrozenMap(causes)


def label(name: str, *indices: str, stratum: str = "") -> str:
    """A parameter's name, such as ``curvature[death, bili, bili]`` or ``slope[sex=f, death]``."""
    return f"{name}[{', '.join([stratum, *indices] if stratum else indices)}]"
