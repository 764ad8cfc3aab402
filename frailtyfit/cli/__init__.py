"""The command line."""

from frailtyfit.cli.commands import main

__all__ = ["main"]
