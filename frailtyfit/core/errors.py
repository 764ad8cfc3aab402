"""The package's errors and warnings, and the checks on plain arguments that raise them."""

import contextlib
import difflib
import math
import numbers
import os
import sys
import warnings
from collections.abc import Iterable
from types import FrameType
from typing import Any


class InputError(ValueError):
    """The data, model or options cannot be used. The message says what to change.

    It is a kind of ``ValueError``.

    Example:
        >>> import frailtyfit as ff
        >>> try:
        ...     ff.Gamma(variance=-1)
        ... except ff.InputError as error:
        ...     print(error)
        Gamma's variance must be a finite number at least 0, not -1.
    """


class FrailtyfitWarning(UserWarning):
    """Base class of every warning the package gives."""


class DataWarning(FrailtyfitWarning):
    """Rows were dropped on request, or something about the data deserves a look."""


class ConvergenceWarning(FrailtyfitWarning):
    """The search did not end at a verified maximum, or some replicates failed."""


class BoundaryWarning(FrailtyfitWarning):
    """An estimate lies on the edge of its range, such as a variance of 0."""


class IdentifiabilityWarning(FrailtyfitWarning):
    """The data barely determine a parameter."""


class SamplingWarning(FrailtyfitWarning):
    """R-hat, effective sample size or divergences cast doubt on a posterior."""


class ForecastWarning(FrailtyfitWarning):
    """A forecast needs care, as when life expectancy is infinite."""


_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


def warn(warning: Warning) -> None:
    """Give a warning that points at the user's line rather than at ours."""
    level, ours = 1, (_PACKAGE, contextlib.__file__)  # which wraps the functions that show progress
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


def listing(items: Iterable[object], most: int = 12) -> str:
    """Quote items for a message, cutting a long list short."""
    quoted = [repr(str(item)) for item in items]
    more = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more


def unknown(kind: str, name: object, known: Iterable[object]) -> InputError:
    """The error for a name that is not among the known ones, with the nearest match."""
    options = {str(option).lower(): str(option) for option in known}
    close = difflib.get_close_matches(str(name).lower(), options, n=1)
    hint = f" Did you mean {options[close[0]]!r}?" if close else ""
    choices = f"Choose from {listing(options.values(), 20)}." if options else "There are none."
    return InputError(f"There is no {kind} {name!r}.{hint} {choices}")


def number(
    name: str,
    value: object,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    strict: bool = False,
    infinite: bool = False,
) -> float:
    """Check an argument that must be a number from `low` to `high` (between them, if `strict`)."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} must be a number, not {value!r}.")
    result = float(value)
    if math.isinf(result) and infinite and low <= result <= high:
        return result
    if math.isfinite(result) and (low < result < high if strict else low <= result <= high):
        return result
    limits = []
    if low > -math.inf:
        limits.append(f"above {low:g}" if strict else f"at least {low:g}")
    if high < math.inf:
        limits.append(f"below {high:g}" if strict else f"at most {high:g}")
    raise InputError(
        f"{name} must be a finite number {' and '.join(limits)}".rstrip() + f", not {result:g}."
    )


def whole(name: str, value: object, low: int = 1, high: float = math.inf) -> int:
    """Check an argument that must be a whole number from `low` to `high`."""
    result = number(name, value, low, high)
    if not result.is_integer():
        raise InputError(f"{name} must be a whole number, not {result:g}.")
    return int(result)


def as_list(given: object) -> list[Any]:
    """An argument that may be one value or several. Text is one value."""
    single = isinstance(given, str | bytes) or getattr(given, "ndim", None) == 0
    return list(given) if isinstance(given, Iterable) and not single else [given]
