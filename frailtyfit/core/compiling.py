"""Compiling a numerical kernel once, and keeping it on disk.

Numba keeps the machine code beside Python's own bytecode, or in the user's cache folder if that is
read-only. It is keyed on the source file, Numba's version and the processor, and is written
atomically. A kernel and all that it calls must share a file, or an edit would go unnoticed.
"""

from collections.abc import Callable
from typing import Any

import numba

Kernel = Callable[..., Any]

# Division by 0 gives infinity, as in NumPy. A product and a sum may be fused, but not reordered.
_ARITHMETIC = {"error_model": "numpy", "fastmath": {"contract"}}


def kernel(signature: str) -> Callable[[Kernel], Kernel]:
    """Compile a function now, or load it. It runs without Python's lock, so threads share cores."""

    def compiled(function: Kernel) -> Kernel:
        try:
            return numba.njit(signature, nogil=True, cache=True, **_ARITHMETIC)(function)
        except Exception:  # no folder to write to, a full disk, or a damaged file of any kind
            return numba.njit(signature, nogil=True, **_ARITHMETIC)(function)

    return compiled


def subroutine(*, inlined: bool = False, reordered: bool = False) -> Callable[[Kernel], Kernel]:
    """A function for kernels to call, which is compiled only when they are.

    A loop around it is vectorised only if it is `inlined`, and a sum in it only if the terms may
    be `reordered`.
    """
    options = _ARITHMETIC | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    if reordered:
        options["fastmath"] = {"contract", "reassoc"}
    return numba.njit(forceinline=inlined, **options)
