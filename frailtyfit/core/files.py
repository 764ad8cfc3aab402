"""Writing a file so that it is either whole or untouched."""

import contextlib
import os
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path

from frailtyfit.core.errors import InputError

PRIVATE, ORDINARY = 0o600, 0o666  # the umask narrows the second


def expanded(path: str | os.PathLike[str]) -> Path:
    """A path with a leading ``~`` as the home folder. A name such as ``~draft`` stays as it is."""
    return Path(os.path.expanduser(path))


def _inherit_access(partial: Path, old: os.stat_result) -> None:
    """Let those who could use the old file, and nobody else, use the new one."""
    if hasattr(os, "chown"):
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with contextlib.suppress(OSError):
                os.chown(partial, owner, group)
    mode = stat.S_IMODE(old.st_mode)
    partial.chmod(mode if partial.stat().st_gid == old.st_gid else mode & ~stat.S_IRWXG)


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """An empty temporary file, which takes the place of `path` if nothing goes wrong."""
    target = Path(os.path.realpath(expanded(path)))
    partial = target.parent / f".{uuid.uuid4().hex}{target.suffix}"
    try:
        old = target.stat() if target.exists() else None
        if old and not stat.S_ISREG(old.st_mode):
            what = "a folder" if stat.S_ISDIR(old.st_mode) else "not an ordinary file"
            raise InputError(f"{path} is {what}. Give the name of a file to write.")
        partial.touch(PRIVATE if old else ORDINARY, exist_ok=False)
        yield partial
        with partial.open("r+b") as written:
            if old:
                _inherit_access(partial, old)
            os.fsync(written.fileno())
        partial.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
