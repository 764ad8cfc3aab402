"""The description of a multi-state model."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd

from frailtyfit.core.description import FrozenMap
from frailtyfit.core.errors import InputError, as_list, listing, number, unknown
from frailtyfit.core.types import Labels, Numbers
from frailtyfit.data.spelling import label
from frailtyfit.hazards.base import Baseline, as_tuple
from frailtyfit.hazards.baselines import Exponential
from frailtyfit.hazards.flexible import Cox, Piecewise
from frailtyfit.populations.model import Model
from frailtyfit.populations.multistate.network import ARROW, ESTIMATE, Network

MAX_STATES = 50  # and as many causes: a forecast's work grows with the cube of the states
DEATH = "death"  # the only cause, in a model that names none
StartingMix: TypeAlias = str | int | Sequence[float] | Mapping[Any, float] | pd.Series


def state_name(value: object) -> str:
    """A state or cause as text, so that 1, 1.0 and "1" are the same."""
    name = label(value) if isinstance(value, str | numbers.Real) else ""
    if not name or ARROW in name or name == "type":
        raise InputError(
            f"{value!r} cannot name a state or cause. Use a number or a word, other than 'type' "
            f"and without {ARROW!r}."
        )
    return name


def checked_rate(value: Any, tag: str, annual: bool) -> Any:
    """A transition's rate or probability, as a description stores it."""
    what = f"The {'probability' if annual else 'rate'} of {tag}"
    if value is None or (isinstance(value, str) and value == ESTIMATE):
        return ESTIMATE
    if isinstance(value, type):
        raise InputError(f"Write {value.__name__}(), with its parentheses.")
    if not isinstance(value, Baseline):
        if isinstance(value, numbers.Real) and value < 0:
            raise InputError(f"{what} is negative: {float(value):g}.")
        return value if callable(value) else number(what, value, 0, 1 if annual else math.inf)
    if isinstance(value, Cox):
        raise InputError(f"{what} cannot be Cox(). Use Piecewise() or Spline() for a free shape.")
    if annual and not isinstance(value, Exponential | Piecewise):
        raise InputError(
            f"{what} cannot be {type(value).__name__}, which is a rate. An annual model takes "
            "numbers, Piecewise(ages, probabilities) or functions; or leave out annual=True."
        )
    if annual:
        for parameter in value.parameters():
            number(what, parameter.value or 0.0, 0, 1)
    return value


def checked_mix(shares: Any, states: Sequence[str]) -> FrozenMap[float]:
    """Starting shares or counts: a state's name, a list in order, or a dictionary by state."""
    if isinstance(shares, str | numbers.Integral):
        shares = {shares: 1.0}
    if not isinstance(shares, Mapping | pd.Series):
        listed = as_tuple("shares", shares)
        if len(listed) != len(states):
            raise InputError(f"shares needs an entry for each living state: {listing(states)}.")
        shares = dict(zip(states, listed, strict=True))
    mix = {label(state): number(f"The share of {state}", x, 0) for state, x in shares.items()}
    for state in mix.keys() - set(states):
        raise unknown("living state", state, states)
    if not sum(mix.values()):
        raise InputError("The shares are all 0. Put someone in a living state.")
    return FrozenMap(mix)


def _by_name(given: Any, what: str) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise InputError(
            f"{what} must be a dictionary by state, such as {{'well': {{'ill': 0.02}}}}, not "
            f"{type(given).__name__}. For a matrix, use MultiState.from_matrix."
        )
    named = {state_name(key): value for key, value in given.items()}
    if len(named) < len(given):
        raise InputError(f"{what} names a state twice: {listing(given)}.")
    return named


@dataclass(frozen=True, repr=False)
class MultiState(Model):
    """A Markov model in which people move between living states, and die of one or more causes.

    Where someone goes next depends on their state, age and covariates, not on their past. A
    rate is a number, a baseline such as ``Gompertz()``, a function of age, or None to estimate a
    constant. A fit names parameters by transition, as in ``rate[well->ill]``.

    Args:
        moves: For each state, the rates of moving to others: ``{"well": {"ill": 0.02}}``. A list of
            states in place of the inner dictionary estimates a constant rate to each.
        deaths: For each state, one death rate, or rates by cause in the same form as `moves`.
        shares: Who is in each state at `start_age`: shares or counts, as a dictionary or a list.
            The default is the mix in the data, or else everyone in the first state.
        formula: Covariates that multiply every rate, each with its own coefficients; or a
            dictionary of formulas by transition, such as ``{"well->ill": "smoker"}``.
        annual: Whether time moves in steps of 1 and the numbers are probabilities for one step.
            Staying takes the remainder, and covariates multiply the odds against staying.
        start_age: When the cohort starts. The default is the data's earliest time, or else 0.
        states: The order of the living states, if not the order in which they are first named.
        coefficients: Fixed values of coefficients, by the names that a fit prints.

    Example:
        The years that someone who is well will spend well, ill and alive.

        >>> import frailtyfit as ff
        >>> model = ff.MultiState({"well": {"ill": 0.02}}, deaths={"well": 0.01, "ill": 0.1})
        >>> ff.multistate.state_expectancies(model).loc["well", "life_years"].round(1).to_dict()
        {'well': 33.3, 'ill': 6.7, 'all': 40.0}
    """

    moves: Mapping[Any, Any]
    deaths: Mapping[Any, Any] | None = None
    shares: StartingMix | None = None
    formula: str | Mapping[str, str] | None = None
    _: KW_ONLY
    annual: bool = False
    start_age: float | None = None
    states: Sequence[Any] | None = None
    coefficients: Mapping[str, float] | None = None

    family = "multistate"

    def __post_init__(self) -> None:
        if not isinstance(self.annual, bool):
            raise InputError(f"annual must be True or False, not {self.annual!r}.")
        moves = self._exits(self.moves, "moves")
        deaths = self._exits({} if self.deaths is None else self.deaths, "deaths")
        named = dict.fromkeys([*moves, *(j for row in moves.values() for j in row), *deaths])
        states = tuple(named)
        if self.states is not None:
            states = tuple(map(state_name, as_tuple("states", self.states)))
            if len(set(states)) < len(states) or named.keys() - set(states):
                raise InputError(f"states must list each living state once: {listing(named)}.")
        self._set(moves=moves, deaths=deaths, states=states)
        causes = {cause for row in deaths.values() for cause in row}
        if max(len(states), len(causes)) > MAX_STATES:
            raise InputError(
                f"The model has {len(states)} living states and {len(causes)} causes, past the "
                f"limit of {MAX_STATES} of each. Merge some, or let the rates depend on age."
            )
        for name in causes & set(states):
            raise InputError(
                f"{name!r} is both a living state and a cause of death. Name deaths only inside "
                f"deaths=, as in {{{states[0]!r}: {{{name!r}: 0.01}}}}."
            )
        if not causes and not any(moves.values()):
            raise InputError("The model has no transitions. Give some moves or deaths.")
        if self.shares is not None:
            self._set(shares=checked_mix(self.shares, states))
        if self.start_age is not None:
            self._set(start_age=number("start_age", self.start_age, 0))
        self._check_covariates()
        Network(self).check_staying()

    def _exits(self, given: Any, what: str) -> FrozenMap[Any]:
        table = {}
        for state, row in _by_name(given, what).items():
            if isinstance(row, list | tuple):
                row = dict.fromkeys(map(state_name, row))
            elif what == "deaths" and not isinstance(row, Mapping):
                row = {DEATH: row}
            row = _by_name(row, f"{what}[{state!r}]")
            if state in row and what == "moves":
                raise InputError(f"{state!r} moves to itself. Leave it out: staying is the rest.")
            table[state] = FrozenMap(
                {j: checked_rate(x, f"{state}{ARROW}{j}", self.annual) for j, x in row.items()}
            )
        return FrozenMap(table)

    def _check_covariates(self) -> None:
        if isinstance(self.formula, Mapping):
            tidy = {
                ARROW.join(part.strip() for part in str(tag).split(ARROW)): formula
                for tag, formula in self.formula.items()
            }
            self._set(formula=FrozenMap(tidy))
        formulas = self.formula.values() if isinstance(self.formula, Mapping) else [self.formula]
        if not all(formula is None or isinstance(formula, str) for formula in formulas):
            raise InputError("A formula is text such as 'age + C(sex)'.")
        tags = [edge.tag for edge in Network(self).edges]
        if isinstance(self.formula, Mapping):
            for tag in self.formula.keys() - set(tags):
                raise unknown("transition", tag, tags)
        if self.coefficients is not None:
            if not self.formula or not isinstance(self.coefficients, Mapping | pd.Series):
                raise InputError(
                    "coefficients is a dictionary such as {'smoker[well->ill]': 0.7}, and needs a "
                    "formula that names its terms."
                )
            given = {name: number(str(name), x) for name, x in self.coefficients.items()}
            self._set(coefficients=FrozenMap(given))

    @classmethod
    def from_matrix(
        cls,
        matrix: pd.DataFrame | Numbers,
        *,
        annual: bool,
        dead: Labels = (),
        states: Sequence[Any] | None = None,
        shares: StartingMix | None = None,
    ) -> Self:
        """Make a fixed model from a square matrix whose rows are the states moved from.

        Args:
            matrix: Annual probabilities, each row adding up to 1, or rates, each adding up to 0.
            annual: Which of the two it is.
            dead: The states that are causes of death.
            states: The names of an array's rows. A DataFrame has its own.
            shares: Who is in each living state at the start, as in `MultiState`.

        Returns:
            A `MultiState` with every parameter fixed.

        Example:
            >>> import frailtyfit as ff
            >>> matrix = [[0.9, 0.08, 0.02], [0, 0.8, 0.2], [0, 0, 1]]
            >>> states = ["well", "ill", "dead"]
            >>> model = ff.MultiState.from_matrix(matrix, annual=True, states=states, dead="dead")
            >>> ff.assess(model, times=[1, 2]).curves["survival"].head(2).round(3).tolist()
            [0.98, 0.946]
        """
        try:
            table = pd.DataFrame(matrix, dtype=float)
        except (TypeError, ValueError):
            raise InputError("The matrix must be a square table of numbers.") from None
        names = [state_name(x) for x in (table.columns if states is None else states)]
        if isinstance(matrix, pd.DataFrame) and set(table.index) == set(table.columns):
            table = table.loc[table.columns]
        if table.shape != (len(names), len(names)) or len(set(names)) < len(names):
            raise InputError(
                f"The matrix is {table.shape[0]} by {table.shape[1]}. It needs one row and one "
                f"column for each of {listing(names)}."
            )
        causes = [state_name(x) for x in as_list(dead)]
        for cause in set(causes) - set(names):
            raise unknown("state", cause, names)
        moves, deaths = {}, {}
        for state, entries in zip(names, table.to_numpy(), strict=True):
            row = {j: x for j, x in zip(names, entries.tolist(), strict=True) if x and j != state}
            for j, x in row.items():
                checked_rate(x, f"{state}{ARROW}{j}", annual)
            if not abs(entries.sum() - annual) <= 1e-6 * np.abs(entries).max():
                raise InputError(
                    f"Row {state!r} adds up to {entries.sum():.8g}, not {annual:d}. Rows are the "
                    "states moved from; if the entries were rounded, adjust the diagonal."
                )
            if state not in causes:
                moves[state] = {j: x for j, x in row.items() if j not in causes}
                deaths[state] = {j: x for j, x in row.items() if j in causes}
            elif row.keys() - set(causes):
                raise InputError(f"Row {state!r} is a death, but leads back to a living state.")
        return cls(moves, deaths, shares, annual=annual)

    def _free(self) -> list[str]:
        network = Network(self)
        free = [name for edge in network.edges for name in edge.free()]
        return free + ["the coefficients"] * bool(network.formulas and not self.coefficients)
