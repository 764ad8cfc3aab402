"""Values of the risk factors that are far from all that a fit has seen, as in another unit."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import ForecastWarning, listing
from frailtyfit.data.panel import Panel

MARGIN = 2.0  # SDs beyond the fit's least or greatest measurement
SEVERAL = 5  # people, most of whose values would not lie outside its range by chance


def unfamiliar(
    fitted: Panel, factors: Sequence[str], given: Mapping[str, Array], ids: Array | None = None
) -> Iterator[Warning]:
    """A warning for each factor with a value far outside the fit's, or with most values outside.

    Args:
        given: New values by factor, which may be missing.
        ids: Whose each value is. Without them, each is another person's.
    """
    for factor in (x for x in factors if x in given):
        seen, values = fitted._values[:, fitted.factors.index(factor)], given[factor]
        low, high = np.nanmin(seen), np.nanmax(seen)
        beyond = np.maximum(low - values, values - high)
        flagged, outside = beyond > MARGIN * np.nanstd(seen), beyond > 0
        people = outside.sum() if ids is None else len(set(ids[outside]))
        if people >= SEVERAL and 2 * outside.sum() > np.isfinite(values).sum():
            flagged = outside
        if flagged.any():
            whose = "the target" if ids is None else f"id {listing(dict.fromkeys(ids[flagged]), 5)}"
            yield ForecastWarning(
                f"The fit saw {factor!r} from {low:.4g} to {high:.4g}, but {whose} has values as "
                f"far out as {values[np.nanargmax(beyond)]:.4g}. Check that they are in the same "
                "units and on the same scale. If they are, the result is an extrapolation."
            )
