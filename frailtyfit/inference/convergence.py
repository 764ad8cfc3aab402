"""Whether a sampler's draws can be trusted, as far as they show."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import ConvergenceWarning, SamplingWarning, listing
from frailtyfit.inference import compatibility

MAX_R_HAT, MIN_ESS = 1.01, 400  # Vehtari et al. (2021)
FAILED_R_HAT = 1.1
FEWEST_DRAWS = 4  # in a chain, for it to be split in two
FUNNEL = (
    " If a prior's spread is itself random, first write Normal(mean, spread) as mean + spread * z, "
    "with z a standard normal of its own."
)


class FailedSampling(SamplingWarning, ConvergenceWarning):
    """The chains are so far apart that the draws describe no one distribution."""


def diagnose(draws: Array, constant: Array | None = None) -> dict[str, Array]:
    """R-hat and effective sample sizes from chains x draws x parameters; NaN where `constant`."""
    if draws.shape[1] < FEWEST_DRAWS:
        return dict.fromkeys(("r_hat", "ess_bulk", "ess_tail"), np.full(draws.shape[2], np.nan))
    found = compatibility.convergence(draws)
    return (
        found if constant is None else {k: np.where(constant, np.nan, x) for k, x in found.items()}
    )


def doubts(table: pd.DataFrame, diverging: Array | None, hierarchical: bool) -> Iterator[Warning]:
    """What is wrong with the diagnostics in a table, and with any divergences that were kept.

    Args:
        hierarchical: Whether some priors may have random arguments.
    """
    remedy = "Sample again with more draws and tune"
    if (unmixed := table["r_hat"] > MAX_R_HAT).any():
        yield (FailedSampling if table["r_hat"].max() > FAILED_R_HAT else SamplingWarning)(
            f"The chains disagree about {listing(table.index[unmixed])} (R-hat up to "
            f"{table['r_hat'].max():.3f}; it should be under {MAX_R_HAT}). {remedy}, or "
            "simplify the model, before using these results."
        )
    effective = table[["ess_bulk", "ess_tail"]].min(axis=1)
    if effective.isna().all():
        yield SamplingWarning(
            "The draws are too few, or all the same, so they show nothing of the posterior's "
            f"spread. Intervals need an effective sample size of about {MIN_ESS}."
        )
    elif (few := ~(effective >= MIN_ESS)).any():
        yield SamplingWarning(
            f"The effective sample size of {listing(table.index[few])} is as low as "
            f"{np.floor(effective.min()):.0f}; intervals need about {MIN_ESS}. {remedy}."
        )
    if diverging is not None and (diverged := int(diverging.sum())):
        yield SamplingWarning(
            f"{diverged} of {diverging.size:,} draws were divergences, so part of the "
            "posterior may have been missed. Raise target_accept to 0.95 or more, or give "
            "tighter priors." + FUNNEL * hierarchical
        )


def doubts_of_variables(r_hats: Mapping[str, float]) -> Iterator[Warning]:
    """What to say of the user's own variables whose chains are far apart."""
    if r_hats:
        yield FailedSampling(
            f"The chains disagree about your own {listing(r_hats)} (R-hat up to "
            f"{max(r_hats.values()):.3f}), so they have not found the model's posterior. Sample "
            "again with more draws and tune, or simplify the model, before using these results."
        )


def verdict(converged: bool | None, table: pd.DataFrame, diverging: Array | None) -> str:
    """The checks that were made and their outcome, in a sentence."""
    outcome = {True: "Converged", False: "NOT CONVERGED", None: "Convergence is not known"}
    mixing = f"R-hat is at most {table['r_hat'].max():.3f} (limit {MAX_R_HAT})"
    if table["r_hat"].isna().all():
        mixing = "there are no chains to compare"
    fewest = table[["ess_bulk", "ess_tail"]].min(axis=None)
    size = "unknown" if np.isnan(fewest) else f"at least {np.floor(fewest):,.0f} (limit {MIN_ESS})"
    diverged = "divergences were not recorded"
    if diverging is not None:
        diverged = f"{int(diverging.sum())} draws diverged"
    return f"{outcome[converged]}: {mixing}, the effective sample size {size}, and {diverged}."
