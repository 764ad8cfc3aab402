"""What a Fit and a Posterior have in common."""

import os
import textwrap
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.description import describe
from frailtyfit.core.display import Summarised
from frailtyfit.core.errors import number, warn
from frailtyfit.inference.draws import Draws, draws_of
from frailtyfit.inference.ratio_table import FittedCoefficients, kind_of_ratio, ratio_table
from frailtyfit.inference.saving import write_archive
from frailtyfit.likelihoods.base import Likelihood


def checked_level(level: object) -> float:
    return number("level", level, 0, 1, strict=True)


class Estimate(Summarised):
    """A model estimated from data. `Fit`, `Posterior`, `AverageFit` and a bootstrap all are one.

    Attributes:
        params: The estimated parameters, in the data's units. Fixed ones stay in `model`.
        se: Their standard errors, or posterior standard deviations.
    """

    params: pd.Series
    se: pd.Series
    converged: bool | None
    _likelihood: Likelihood
    _cautions: Sequence[Warning]

    @property
    def model(self) -> Any:
        """The model, with any knots that the data decided filled in."""
        return self._likelihood.model

    @property
    def data(self) -> Any:
        """The data, less any rows that were dropped on request."""
        return self._likelihood.data

    @property
    def n(self) -> float:
        """The number of rows, with counts applied."""
        return self.data.n

    @property
    def events(self) -> float:
        """The number of events in the data, with counts applied."""
        return self.data.events

    @property
    def warnings(self) -> tuple[str, ...]:
        """Everything that was warned of when this was estimated."""
        return tuple(map(str, self._cautions))

    @abstractmethod
    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the result. Each kind of result describes its own columns.

        Args:
            level: The coverage of the intervals.

        Returns:
            A table, usually with a row for each parameter.
        """

    def _parameters(self, **options: Any) -> pd.DataFrame:
        """A row for each of `params`, with at least its `estimate`, `se`, `lower` and `upper`."""
        return self.summary(**options)

    def hazard_ratios(self, *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the covariates' hazard ratios, with intervals and p-values.

        Under frailty or hidden groups these are individual (conditional) ratios, between people of
        the same hidden risk. ``attrs["notes"]``, which prints with the table, says how to read it.

        Intervals and p-values are Wald's. For a posterior or a bootstrap they come from the draws,
        and `p_value` is twice the share on the less likely side of 1.

        Args:
            level: The coverage of the intervals.

        Returns:
            A row for each term, labelled in words, with its `ratio`, `lower`, `upper` and
            `p_value`.

        Example:
            >>> import frailtyfit as ff
            >>> kidney = ff.load_dataset("kidney")
            >>> cohort = ff.Cohort(kidney, time="time", event="status", cluster="id")
            >>> fit = ff.fit(ff.Frailty(ff.Weibull(), ff.Gamma(), "C(sex)"), cohort)
            >>> fit.hazard_ratios()[["ratio", "lower", "upper"]].round(2).to_numpy().tolist()
            [[0.15, 0.05, 0.43]]
        """
        return self._ratios("hazard", level)

    def time_ratios(self, *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the time ratios of a model with ``aft=True``. A ratio above 1 lengthens life.

        Args:
            level: The coverage of the intervals.

        Returns:
            The same rows and columns as `hazard_ratios`.
        """
        return self._ratios("time", level)

    def _ratios(self, kind: str | None, level: float) -> pd.DataFrame:
        """The table of one `kind` of ratio or, given None, of whichever the model has."""
        models = self._fitted_coefficients()
        kind = kind or kind_of_ratio(models) or "hazard"
        return ratio_table(models, kind, checked_level(level), getattr(self, "converged", None))

    def _fitted_coefficients(self) -> list[FittedCoefficients]:
        """What each model behind this knows of its parameters: by default, their draws."""
        values = self._draws(None, np.random.default_rng(0)).values
        draws = pd.DataFrame({name: values[name][1:] for name in self.params.index})
        return [FittedCoefficients(self._likelihood, None, draws=draws)]

    @abstractmethod
    def _draws(self, count: int | None, rng: np.random.Generator) -> Draws: ...

    @abstractmethod
    def _heading(self) -> list[str]: ...

    @abstractmethod
    def _contents(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """What a saved file needs of this kind of result: entries of the manifest, and arrays."""

    def draws(self, count: int | None = None, *, seed: int | None = 0) -> pd.DataFrame:
        """Draw parameters from their uncertainty, for calculations of your own.

        Args:
            count: How many to draw. The default is 2,000, or all of a posterior's or a bootstrap's.
            seed: The seed of the random numbers. The default makes the result repeat exactly.

        Returns:
            A row for each `draw` and a column for each parameter. Write it out with
            ``.to_csv(path)``.
        """
        rows = draws_of(self, count, np.random.default_rng(seed))
        for caution in rows.cautions:
            warn(caution)
        values = rows.values
        return pd.DataFrame({name: values[name][1:] for name in self.params.index}).rename_axis(
            "draw"
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file that `load` reopens. It includes the columns of data that were used.

        Args:
            path: The file to write, such as ``"kidney.fit"``.
        """
        write_archive(path, self._likelihoods, *self._stored())

    @property
    def _likelihoods(self) -> list[Likelihood]:
        """All that were fitted. They share their data, and the version of their coordinates."""
        return [self._likelihood]

    def _stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """The model, estimates and warnings, with this kind of result's own `_contents`."""
        own, arrays = self._contents()
        cautions = [[type(caution).__name__, str(caution)] for caution in self._cautions]
        entries = {"model": describe(self.model), "params": self.params.to_dict()}
        return entries | {"warnings": cautions} | own, arrays

    def _shown(self) -> tuple[Sequence[str], pd.DataFrame, Sequence[str]]:
        notes = [line for x in self._likelihood.notes() for line in textwrap.wrap(x, 100)]
        return [*self._heading(), *notes], self.summary(), self.warnings
