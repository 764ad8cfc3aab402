"""Room for the caches that PyTensor and ArviZ make in the home folder when they are imported."""

import atexit
import contextlib
import functools
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from frailtyfit.core.errors import InputError
from frailtyfit.core.files import expanded


def _writable(folder: Path) -> bool:
    """Whether a folder can be written to, or could be made."""
    folder = folder.absolute()
    nearest = next((x for x in (folder, *folder.parents) if os.path.lexists(x)), folder)
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError:
        return False
    return True


@functools.cache
def _spare_folder() -> str:
    folder = tempfile.mkdtemp(prefix="frailtyfit-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _redirections() -> dict[str, str]:
    """The environment variables that send each cache with no place of its own to a spare one."""
    changes, cache = {}, os.environ.get("XDG_CACHE_HOME") or str(expanded("~/.cache"))
    if not _writable(expanded("~/.pytensor")):
        settings = os.environ.get("PYTENSORRC", str(expanded("~/.pytensorrc")))
        changes = {"HOME": _spare_folder(), "PYTENSORRC": settings, "XDG_CACHE_HOME": cache}
    if not _writable(Path(cache)):
        changes["XDG_CACHE_HOME"] = _spare_folder()
    return changes


@contextlib.contextmanager
def room_for_caches() -> Iterator[None]:
    """Import under this, so that a read-only home, as on a cluster's nodes, stops nothing."""
    before: dict[str, str | None] = {}
    try:
        changes = _redirections()
        before = {name: os.environ.get(name) for name in changes}
        os.environ.update(changes)
        yield
    except (OSError, ValueError) as error:
        raise InputError(
            f"PyMC and ArviZ could not start: {error} They need a folder to write to. Set TMPDIR, "
            "or base_compiledir in PYTENSOR_FLAGS, to one."
        ) from error
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
