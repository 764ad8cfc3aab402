"""Shares that add up to 1, written as a sequence of splits.

Each free share takes a fraction of what the ones before it left. A share of exactly 0 or 1 is
then an edge of a single fraction, which the search can reach and report.
"""

import math
from collections.abc import Sequence
from typing import TypeVar

from frailtyfit.core.arrays import Namespace, Value
from frailtyfit.core.errors import InputError, number
from frailtyfit.hazards.base import as_tuple

Shares = tuple[float | None, ...]
Key = TypeVar("Key")


def checked_shares(shares: object, count: int) -> Shares:
    """Check shares, of which any may be None. A single None is worked out from the others."""
    if shares is None:
        return (None,) * count if count > 1 else (1.0,)
    given = [x if x is None else number("A share", x, 0, 1) for x in as_tuple("shares", shares)]
    if len(given) != count:
        raise InputError(f"shares needs {count} entries, one for each group; it has {len(given)}.")
    total, free = sum(x for x in given if x is not None), given.count(None)
    if total > 1 + 1e-9 or (not free and total < 1 - 1e-9):
        raise InputError(f"The shares add up to {total:.10g}. Make them add up to 1.")
    if free == 1 or math.isclose(total, 1):
        return tuple(max(1 - total, 0.0) / free if x is None else x for x in given)
    return tuple(given)


def free_positions(shares: Shares) -> list[int]:
    return [j for j, share in enumerate(shares) if share is None]


def log_free_shares(xp: Namespace, shares: Shares, logits: Sequence[Value]) -> dict[int, Value]:
    """The log of each free share, from the logits of one fewer fractions."""
    free = free_positions(shares)
    if not free:
        return {}
    left: Value = math.log1p(-sum(share for share in shares if share is not None))
    result = {}
    for j, logit in zip(free[:-1], logits, strict=True):
        result[j] = left - xp.softplus(-logit)
        left = left - xp.softplus(logit)
    return result | {free[-1]: left}


def emptied(splits: Sequence[Key], alike: bool) -> list[dict[Key, float]]:
    """Logits of the splits that leave fewer groups. Which go is immaterial if they are `alike`."""
    if alike:
        return [dict.fromkeys(splits[: k + 1], -math.inf) for k in range(len(splits))]
    return [{split: side * math.inf} for split in splits for side in (-1, 1)]


def split_logits(xp: Namespace, log_shares: Sequence[Value]) -> list[Value]:
    """The inverse of `log_free_shares`. The shares need not add up to 1."""
    return [log_shares[j] - xp.logaddexp(log_shares[j + 1 :]) for j in range(len(log_shares) - 1)]
