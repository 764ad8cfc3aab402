"""Every target in one table."""

import pandas as pd

from frailtyfit.analyses.targeting.elasticities import cut_rows, split
from frailtyfit.analyses.targeting.shrinking import ALWAYS, receiving_group, shrink_rows
from frailtyfit.analyses.targeting.study import Targeting
from frailtyfit.core.display import Readable
from frailtyfit.core.errors import InputError, number
from frailtyfit.core.types import Numbers, TableLike
from frailtyfit.inference.draws import Source


def rank(
    source: Source,
    *,
    delta: float = 0.01,
    ages: Numbers | None = None,
    into: int | str | None = None,
    from_age: float | None = None,
    horizon: float | None = None,
    target: TableLike | None = None,
    target_weights: str | None = None,
    draws: int | None = None,
    seed: int | None = 0,
    level: float = 0.95,
    time_unit: str | None = None,
) -> pd.DataFrame:
    """Rank every way of cutting the hazard, from the largest exact gain to the smallest.

    Kinds of target overlap, so gains add up only within one. The ranking knows nothing of cost: it
    gives every target the same `delta`.

    Args:
        source, delta, ages: As in `entropy`.
        into: As in `shrink_groups`.
        from_age, horizon: The ages between which life is counted, as in `assess`.
        target: A table of people to average over in place of the fitted cohort, or a dictionary of
            values to give them all, as in `assess`.
        target_weights: A column of `target` that says how many people each row stands for.
        draws: How many draws of the parameters give the intervals. The default is 2,000, or all of
            a posterior's, and 0 gives no intervals.
        seed: The seed of the random numbers. The default makes the result repeat exactly.
        level: The coverage of the intervals.
        time_unit: The unit of a clock that does not have one from its data: "days", "weeks",
            "months" or "years".

    Returns:
        A row for each `kind` and `target`, with the columns of `entropy` and `shrink_groups`. The
        kinds are a cut in ``"all"`` the hazard, or in that of one ``"age"`` band, ``"cause"`` or
        ``"group"``; or to ``"shrink"`` a group's share at every age.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.Frailty(ff.Gompertz(rate=1e-4, slope=0.09), ff.Gamma(0.25))
        >>> ff.targeting.rank(model, ages=[60, 80]).loc["age", "exact_gain"].round(3).to_dict()
        {'0-60': 0.05, '60-80': 0.048, '80+': 0.013}
    """
    delta = number("delta", delta, 0, 1)
    study = Targeting(
        source, from_age, horizon, target, target_weights, draws, seed, level, time_unit
    )
    parts = {("all", "all"): split(study, None, None)["all"]}
    for kind in ("age", "cause", "group"):
        if len(found := split(study, kind, ages)) > 1:
            parts |= {(kind, label): part for label, part in found.items()}
    rows, count = cut_rows(study, parts, delta), len(study.groups)
    if count == 1 and into is not None:
        raise InputError("into= names a component of a Mixture, and there is only one group.")
    if count > 1:
        moves = shrink_rows(study, [delta] * count, receiving_group(study, into))
        # With two groups, shrinking all the others is shrinking the other.
        labels = ["all", *study.groups] if count > 2 else study.groups
        rows |= {("shrink", x): moves[ALWAYS, x] for x in labels if (ALWAYS, x) in moves}
    table = study.gains(rows, ["kind", "target"])
    return Readable(table.sort_values("exact_gain", ascending=False, kind="stable"))
