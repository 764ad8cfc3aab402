"""What every command does alike: streams, warnings, errors and the exit status."""

import contextlib
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Self

import click

from frailtyfit.cli.terms import Terms
from frailtyfit.core.errors import FrailtyfitWarning, InputError

if TYPE_CHECKING:
    from frailtyfit.inference.estimate import Estimate
    from frailtyfit.report.document import Document

BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 2, 3, 130


def progress(text: str) -> None:
    from frailtyfit.report.terminal import printable

    click.echo(printable(text), err=True)


@contextlib.contextmanager
def silently() -> Iterator[None]:
    """For work that repeats or anticipates other work, which gives the same warnings itself."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FrailtyfitWarning)
        yield


def _as_object(document: "Document") -> dict[str, object]:
    """What ``--json`` prints. Failed checks come first, in the keys and in the reading."""
    from frailtyfit.report.document import FAILED_CHECK

    failures = [f"{FAILED_CHECK}: {text}" for text in document.failed_checks]
    first = {"checks": document.results["checks"]} if failures else {}
    reading = [*failures, *document.reading]
    status = {"converged": document.converged, "warnings": document.warnings}
    return {**first, **document.results, "reading": reading, **status}


class Console:
    """The surroundings of one command.

    Attributes:
        terms: Puts the library's messages in terms of the command's flags, or a model file's keys.
        warnings: Those that have been given, in the library's own words.
    """

    def __init__(self, terms: Terms) -> None:
        self.terms = terms
        self.warnings: list[str] = []
        self._failures: list[str] = []

    def __enter__(self) -> Self:
        for stream in (sys.stdout, sys.stderr):  # a narrow code page must not stop the output
            with contextlib.suppress(AttributeError, ValueError):
                stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
        self._stdout, self._stack = sys.stdout, contextlib.ExitStack()
        self._stack.enter_context(warnings.catch_warnings())
        # Whatever a library prints is progress, and would spoil the JSON.
        self._stack.enter_context(contextlib.redirect_stdout(sys.stderr))
        warnings.simplefilter("always", FrailtyfitWarning)
        warnings.showwarning = lambda message, *_, **__: self.warn(str(message))
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._stack.close()
        if isinstance(error, InputError):
            self._say("Error", self.terms(str(error)))
            sys.exit(BAD_INPUT)
        if isinstance(error, MemoryError):
            self._say("Error", "There is not enough memory. Ask for fewer draws, times or people.")
            sys.exit(BAD_INPUT)
        if isinstance(error, KeyboardInterrupt):
            progress("Interrupted.")
            sys.exit(INTERRUPTED)

    def _say(self, kind: str, text: str) -> None:
        progress(f"{kind}: {text}")

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            self._say("Warning", self.terms(message))

    def print(self, text: str) -> None:
        """Results. If their reader has gone, as `head` does, the files are still to be written."""
        try:
            click.echo(text, file=self._stdout)
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), self._stdout.fileno())

    def _write(self, path: str | None, write: Callable[[str], object]) -> None:
        """A file that cannot be written is reported at the end, so that it spoils nothing else."""
        try:
            if path is not None:
                write(path)
                progress(f"Wrote {path}")
        except InputError as error:
            self._failures.append(str(error))

    def save(self, result: "Estimate", path: str | None) -> None:
        self._write(path, result.save)

    def adopt(self, document: "Document") -> "Document":
        """Give a document every warning so far."""
        for message in document.warnings:
            self.warn(message)
        document.warnings = list(self.warnings)
        return document

    def deliver(
        self,
        document: "Document",
        json: bool,
        writers: Mapping[str | None, Callable[[str], object]],
    ) -> None:
        """Print a document and call each writer on its path."""
        from frailtyfit.cli.outputs import to_json
        from frailtyfit.report import terminal

        printed = self.adopt(document).reworded(self.terms)
        if json:
            self.print(to_json(_as_object(printed)))
        else:
            self.print(terminal.render(printed))
        for path, write in writers.items():
            self._write(path, write)
        for failure in self._failures:
            self._say("Error", failure)
        if document.failed:
            self._say("Error", f"The fit did not converge (exit status {NOT_CONVERGED}).")
            sys.exit(NOT_CONVERGED)
        if self._failures:
            sys.exit(BAD_INPUT)
