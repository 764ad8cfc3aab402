"""A progress bar for work that turns out to be slow."""

import sys
from collections.abc import Iterable
from typing import TypeVar

QUIET_SECONDS = 2.0  # quicker work shows no bar unless it is asked for
Item = TypeVar("Item")


def with_progress(
    items: Iterable[Item], what: str, total: int | None = None, shown: bool | None = None
) -> Iterable[Item]:
    """The same items, counted on standard error if `shown`, or by default once they are slow."""
    from tqdm import tqdm

    return tqdm(
        items,
        desc=what,
        total=total,
        file=sys.stderr,
        leave=False,
        disable=shown is not None and not shown,
        delay=0 if shown else QUIET_SECONDS,
        mininterval=0.5,
    )
