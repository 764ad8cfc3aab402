"""Sharing many runs of the filter among threads, which it does not hold up."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from frailtyfit.core.progress import count_step

MOST_THREADS = 4  # each has its own copy of the filter's working memory
WORTHWHILE = 2_000  # steps in a run, below which starting it takes too large a share
Case = TypeVar("Case")
Answer = TypeVar("Answer")


def each_run(run: Callable[[Case], Answer], cases: Iterable[Case], steps: int) -> list[Answer]:
    """The answers in order, from runs of a filter that has so many steps."""
    from frailtyfit.likelihoods.dynamics import machine

    answers = []
    with ThreadPoolExecutor(min(machine.threads(), MOST_THREADS)) as pool:
        for answer in pool.map(run, cases) if steps > WORTHWHILE else map(run, cases):
            answers.append(answer)
            count_step()
    return answers
