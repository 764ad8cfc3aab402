"""Reading a model file. It is data: nothing in one is run, and its size and depth are limited."""

import contextlib
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from frailtyfit.core.errors import InputError, unknown

MAX_BYTES, MAX_DEPTH = 2**20, 16
# The parser's work grows with the square of a dotted key's length, so a long one is refused first.
_DOTTED = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){64}""")
_TOO_DEEP = f"It is nested more than {MAX_DEPTH} levels deep."


@dataclass(frozen=True)
class ModelFile:
    path: Path
    settings: dict[str, Any]

    @property
    def folder(self) -> Path:
        return self.path.parent

    def inputs(self) -> list[Path]:
        """The file itself and everything that it might name, none of which may be written over."""
        named = [
            self.folder / os.path.expanduser(x) for x in _strings(self.settings) if "\0" not in x
        ]
        return [self.path, *filter(os.path.isfile, named)]


def _strings(value: object, depth: int = 0) -> Iterator[str]:
    if depth > MAX_DEPTH:
        raise InputError(_TOO_DEEP)
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _strings(item, depth + 1)


def analyses() -> dict[str, Path]:
    """The bundled model files, by name."""
    from frailtyfit.data.bundled import bundled

    return {path.stem: path for path in sorted(Path(str(bundled("models"))).glob("*.toml"))}


def locate(name: str) -> Path:
    """The file at this path or, if there is none, the bundled analysis of this name."""
    path, known = Path(os.path.expanduser(name)), analyses()
    if os.path.isfile(path):
        return path
    if found := known.get(name.lower().replace("_", "-")):
        return found
    if os.path.isfile(f"{path}.toml"):
        return Path(f"{path}.toml")
    if path.suffix or len(path.parts) > 1 or os.path.exists(path):
        raise InputError(f"There is no model file {name}.")
    raise unknown("model file or bundled analysis", name, known)


def _parsed(content: bytes) -> dict[str, Any]:
    if len(content) > MAX_BYTES:
        raise InputError("It is over the limit of 1 MiB. Keep tables in files that it names.")
    text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    if _DOTTED.search(text):
        raise InputError(_TOO_DEEP)
    settings = tomllib.loads(text)
    if any("\0" in x for x in _strings(settings)):
        raise InputError("It holds a null character.")
    return settings


def read(path: Path) -> ModelFile:
    try:
        with path.open("rb") as file:
            return ModelFile(path, _parsed(file.read(MAX_BYTES + 1)))
    except RecursionError:
        problem = _TOO_DEEP
    except UnicodeDecodeError:
        problem = "It is not UTF-8 text. Save it again in that encoding."
    except InputError as error:
        problem = str(error)
    except ValueError as error:
        problem = f"It is not valid TOML: {error}."
        if "\\" in str(error) or "hex" in str(error):
            problem += " Write a Windows path in single quotes."
    except OSError as error:
        problem = f"{error.strerror}."
    raise InputError(f"Cannot read the model file {path}. {problem}")


@contextlib.contextmanager
def within(place: str) -> Iterator[None]:
    """Say which table of the file an error comes from."""
    try:
        yield
    except InputError as error:
        raise InputError(f"In {place}: {error}") from None
