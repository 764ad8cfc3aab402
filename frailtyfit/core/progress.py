"""A progress bar for work that turns out to be slow. Only the outermost work has one."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterable, Iterator, Sized
from typing import Any, TypeVar

QUIET_SECONDS = 2.0  # quicker work shows no bar unless it is asked for
Item = TypeVar("Item")
_THREAD = threading.local()  # its `bar` belongs to the outermost work in hand


class _Bar:
    """A count on standard error. Quick work never pays for importing or starting tqdm."""

    def __init__(self, what: str, total: int | None, shown: bool | None, unit: str) -> None:
        self.what, self.total, self.unit, self.count = what, total, unit, 0
        self.display: Any = None
        wait = QUIET_SECONDS if shown is None else 0 if shown else float("inf")
        self.due = time.monotonic() + wait

    def advance(self, amount: int) -> None:
        self.count += amount
        if self.display is not None:
            self.display.update(amount)
        elif time.monotonic() >= self.due:
            from tqdm import tqdm

            options = {"file": sys.stderr, "leave": False, "mininterval": 0.5, "unit": self.unit}
            self.display = tqdm(desc=self.what, total=self.total, initial=self.count, **options)


@contextlib.contextmanager
def _opened(what: str, total: int | None, shown: bool | None, unit: str) -> Iterator[_Bar]:
    outer = getattr(_THREAD, "bar", None)
    bar = _Bar(what, total, shown if outer is None else bool(shown), unit)
    _THREAD.bar = outer or bar
    try:
        bar.advance(0)
        yield bar
    finally:
        if outer is None:
            _THREAD.bar = None
        if bar.display is not None:
            bar.display.close()


def with_progress(
    items: Iterable[Item], what: str, total: int | None = None, shown: bool | None = None
) -> Iterator[Item]:
    """The same items, counted on standard error if `shown`, or by default once they are slow."""
    total = len(items) if total is None and isinstance(items, Sized) else total
    with _opened(what, total, shown, "it") as bar:
        for item in items:
            yield item
            bar.advance(1)
            if bar is not getattr(_THREAD, "bar", None):
                count_step()


@contextlib.contextmanager
def counting_steps(what: str, shown: bool | None = None) -> Iterator[None]:
    """For a block or function of unknown length: show its `count_step` calls once it is slow."""
    with _opened(what, None, shown, " steps"):
        yield


def count_step() -> None:
    """Note one step of a search. A bar that counts something else only comes into view."""
    if (bar := getattr(_THREAD, "bar", None)) is not None:
        bar.advance(1 if bar.unit == " steps" else 0)
