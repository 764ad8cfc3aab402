"""The command line."""

import functools

from frailtyfit.cli.commands import main

# On Windows click would expand ~, * and %name% in every argument, and so rewrite formulas.
main.main = functools.partial(main.main, windows_expand_args=False)  # type: ignore[method-assign]

__all__ = ["main"]
