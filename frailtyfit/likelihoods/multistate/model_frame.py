"""A model checked against its data: spells in the model's numbering, designs and crude rates."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csgraph

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import DataWarning, InputError, listing, warn
from frailtyfit.data.design import Design, build_design, formula_columns
from frailtyfit.data.ties import ROUNDING, restore_ties
from frailtyfit.data.transitions import ALIVE, Spells, Transitions
from frailtyfit.hazards.base import Baseline
from frailtyfit.likelihoods.basis import orthogonalise, outlier_weights, standardize
from frailtyfit.likelihoods.multistate.parameterisation import (
    Covariates,
    NetworkCoordinates,
    can_centre,
)
from frailtyfit.populations.multistate import MultiState
from frailtyfit.populations.multistate.network import Network


class Setting:
    """What every multi-state likelihood starts from.

    Args:
        complete: Whether the data show every transition, rather than the states at visits.
        version: That of the coordinates. Version 1 also takes formulas and times as they come.
    """

    def __init__(self, model: MultiState, data: Transitions, complete: bool, version: int) -> None:
        self.network, self.version = Network(model), version
        self.data = data._with_dead(self.network.causes)
        self.spells = self._numbered()
        if version > 1:
            self._check_formulas(complete)
            self.spells = self._without_rounding()
        self._check_paths(complete)
        self.model = self._with_knots(model)
        self.network = Network(self.model)
        self._check_ages()
        rows = data._source.keep(self.spells.first)
        self.designs: dict[str, Design] = {
            formula: build_design(formula, rows, saved=version == 1)
            for formula in self.network.formulas
        }
        spells = self.spells
        self.time_at_risk = spells.count * (spells.stop - spells.start)
        if spells.exposure is not None:
            self.time_at_risk = spells.exposure
            self._check_exposures()
        middle = (spells.start + spells.stop) / 2
        typical = np.average(middle, weights=self.time_at_risk)
        scatter = (middle - typical) ** 2 + (spells.stop - spells.start) ** 2 / 12
        spread = np.sqrt(np.average(scatter, weights=self.time_at_risk))
        self.coordinates = NetworkCoordinates(
            self.network,
            self._covariates(data.table.iloc[spells.first]),
            self._crude(),
            float(typical),
            float(spread),
        )

    def refuse(self, spells: Array, problem: str, remedy: str, role: str | None = None) -> None:
        """Refuse the marked spells, naming the rows that end them."""
        role = role or ("state" if self.data._kind == "visits" else "target")
        self.data._refuse(self.spells.last[spells], role, problem, remedy)

    def _numbered(self) -> Spells:
        data, labels = self.data, self.network.labels
        spells = data._spells
        codes = np.array([labels.index(x) if x in labels else -2 for x in data.states] + [ALIVE])
        source, target = codes[spells.source], codes[spells.target]
        problem = "has a state that the model lacks"
        remedy = f"The model's states and causes are {listing(labels)}."
        if data._kind == "visits":
            rows = np.append(spells.first[source == -2], spells.last[target == -2])
            remedy += " If it means alive in an unknown state, pass it as censored=."
            data._refuse(rows, "state", problem, remedy)
        else:
            data._refuse(spells.first[source == -2], "source", problem, remedy)
            data._refuse(spells.last[target == -2], "target", problem, remedy)
        return replace(spells, source=source, target=target)

    def _check_formulas(self, complete: bool) -> None:
        """Refuse the outcome as a covariate. A scheduled visit's time is known in advance."""
        data = self.data
        by_state = (
            "Each transition already has its own rate. To let an earlier state matter, split the "
            "later one in two."
        )
        remedies = dict.fromkeys(("state", "source", "target"), by_state)
        remedies["count"] = "Use what was known before the changes were counted."
        if complete:
            remedies["time"] = (
                "For a rate that changes with time, use a baseline such as Gompertz(). For an "
                "effect of the age at onset, give that a column of its own."
            )
        used = {
            x for formula in self.network.formulas for x in formula_columns(formula, data.table)
        }
        for role, remedy in remedies.items():
            if data._roles.get(role) in used:
                raise InputError(
                    f"The formula uses {data._roles[role]!r}, which is the outcome ({role}=), so "
                    f"its estimates would mean nothing. {remedy}"
                )

    def _without_rounding(self) -> Spells:
        """The spells, with times that all but equal one another or a break made equal."""
        start, stop = restore_ties([self.spells.start, self.spells.stop])
        for time in self.network.breakpoints():
            start, stop = (
                np.where(abs(x - time) <= ROUNDING * time, time, x) for x in (start, stop)
            )
        if self.data._kind == "visits":
            remedy = "Keep one row for each person and time."
            self.refuse(start == stop, "has a duplicated visit", remedy, "time")
        return replace(self.spells, start=start, stop=stop)

    def _check_paths(self, complete: bool) -> None:
        network, spells = self.network, self.spells
        size = len(network.labels)
        linked = np.eye(size, dtype=bool)
        linked[network.sources, network.targets] = True
        self.reachable = np.isfinite(csgraph.shortest_path(linked.astype(float)))
        allowed = linked if complete else self.reachable
        bad = ~allowed[spells.source, spells.target] & (spells.target != ALIVE) & (spells.count > 0)
        if bad.any():
            i = np.argmax(bad)
            tag = f"{network.labels[spells.source[i]]}->{network.labels[spells.target[i]]}"
            problem = f"shows a change that the model does not allow, such as {tag},"
            self.refuse(bad, problem, "Add the transition to the model, or correct the data.")
        if complete:
            remedy = "With complete histories, end each person's rows in the state last known."
            self.refuse(spells.target == ALIVE, "is censored", remedy)
        visited = np.isin(np.arange(size), spells.source)
        if not complete:
            visited = self.reachable[visited].any(axis=0)
        for edge in network.edges:
            if edge.free() and not visited[edge.source]:
                raise InputError(
                    f"Nobody in the data is at risk of {edge.tag}, so it cannot be estimated. "
                    "Give it a number, or remove it."
                )

    def _with_knots(self, model: MultiState) -> MultiState:
        """The model with any open breaks and knots placed among the changes that were seen."""
        spells, network = self.spells, self.network
        changed = (spells.source != spells.target) & (spells.target != ALIVE) & (spells.count > 0)

        def placed(state: str, rate: Any) -> Any:
            if not isinstance(rate, Baseline):
                return rate
            own = changed & (spells.source == network.states.index(state))
            times = spells.stop[own if own.any() else slice(None)]
            return rate._adapted(np.maximum(np.round(times) - 1, 1) if model.annual else times)

        moves, deaths = (
            {i: {j: placed(i, x) for j, x in row.items()} for i, row in (table or {}).items()}
            for table in (model.moves, model.deaths)
        )
        return replace(model, moves=moves, deaths=deaths)

    def _check_ages(self) -> None:
        data, spells = self.data, self.spells
        aging = [edge.tag for edge in self.network.edges if not edge.constant]
        if aging and data._kind != "visits" and "age" not in data._roles:
            raise InputError(f"{aging[0]} depends on age. Name the counts' column of ages as age=.")
        gaps = spells.stop - spells.start
        uneven = (np.abs(gaps - np.round(gaps)) > 1e-6) | (gaps < 0.5)
        if self.network.annual and uneven.any():
            role = "time" if data._kind == "visits" else "count"
            problem = "does not end a whole number of steps after the earlier state"
            remedy = "Record a death at the end of its year, or leave out annual=True."
            self.refuse(uneven, problem, remedy, role)

    def _check_exposures(self) -> None:
        """Rows left out because they had no events would bias a rate upwards."""
        spells, network = self.spells, self.network
        totals = np.zeros((network.size, len(network.labels)))
        np.add.at(totals, (spells.source, spells.target), self.time_at_risk)
        for edge in network.edges:
            own, most = totals[edge.source, edge.target], totals[edge.source].max()
            if edge.free() and not own:
                raise InputError(
                    f"No row gives the person-time at risk of {edge.tag}. Add one, with a count "
                    "of 0 if it never happened."
                )
            if edge.free() and own < most * (1 - 1e-6):
                message = (
                    f"{edge.tag} has {own:g} units of person-time, but another exit from the same "
                    f"state has {most:g}. If rows without events were left out, add them."
                )
                warn(DataWarning(message))

    def _covariates(self, rows: pd.DataFrame) -> dict[int, Covariates]:
        """Rows are weighed by their observed and expected changes, which splitting leaves alone."""
        spells, covariates = self.spells, {}
        observed = spells.count * ((spells.source != spells.target) & (spells.target != ALIVE))
        weights = observed + self.time_at_risk * ((observed.sum() + 0.5) / self.time_at_risk.sum())
        for i, edge in enumerate(self.network.edges):
            if edge.formula and (design := self.designs[edge.formula]).names:
                scaled, centred = design.columns.copy(), can_centre(self.network, edge)
                if self.version == 1:
                    basis = standardize(scaled, self.time_at_risk, centred)
                else:
                    robust = outlier_weights((rows[name] for name in design.variables), weights)
                    basis = orthogonalise(scaled, robust, centred)
                covariates[i] = Covariates(edge.coefficients(design.names), scaled, basis)
        return covariates

    def _crude(self) -> Array:
        """Changes seen over time at risk, as if nobody moved twice between visits."""
        spells, crude = self.spells, []
        overall = (self.data.events + 0.5) / self.time_at_risk.sum()
        for edge in self.network.edges:
            at_risk = spells.source == edge.source
            seen = at_risk & (spells.target == edge.target)
            time = self.time_at_risk[at_risk if spells.exposure is None else seen].sum()
            crude.append((spells.count[seen].sum() + 0.5) / (time + 0.5 / overall))
        return np.array(crude)
