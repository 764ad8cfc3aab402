"""Compressed files and archives, known by their signatures rather than by their names."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable
from pathlib import PurePath

from frailtyfit.core.errors import InputError, listing

LAYERS = 3  # as in a .tar.gz that was zipped for sending
_SUFFIXES = {".gz", ".gzip", ".bz2", ".bz", ".xz", ".lzma", ".zst", ".zstd", ".lz4", ".zip"}
_ABOUT_THE_DATA = re.compile(r"metadata|^(?:readme|citation|licen[cs]e)$", re.IGNORECASE)
_UNREAD = {b"7z\xbc\xaf\x27\x1c": "7-Zip", b"Rar!\x1a\x07": "RAR", b"\x1f\x9d": "Unix compress"}


def _by_arrow(codec: str) -> Callable[[bytes], bytes]:
    def decompress(content: bytes) -> bytes:
        import pyarrow as pa

        return pa.CompressedInputStream(pa.BufferReader(content), codec).read()

    return decompress


_COMPRESSED: dict[bytes, Callable[[bytes], bytes]] = {
    rb"\x1f\x8b": gzip.decompress,
    rb"BZh[1-9](?:1AY&SY|\x17rE8P\x90)": bz2.decompress,  # the digit is the block size
    rb"\xfd7zXZ|\x5d\x00\x00": lzma.decompress,
    rb"\x28\xb5\x2f\xfd": _by_arrow("zstd"),
    rb"\x04\x22\x4d\x18": _by_arrow("lz4"),
}


def unpack(content: bytes, name: str) -> tuple[bytes, str]:
    """The content of a compressed file or an archive of one file, with that file's suffix."""
    for _ in range(LAYERS):
        decompress = next((f for mark, f in _COMPRESSED.items() if re.match(mark, content)), None)
        if decompress is not None:
            content = decompress(content)
        elif member := _only_member(content):
            content, name = member
        else:
            break
    for mark, kind in _UNREAD.items():
        if content.startswith(mark):
            raise InputError(f"It is a {kind} archive. Unpack it first.")
    path = PurePath(name.lower())
    while path.suffix in _SUFFIXES:
        path = path.with_suffix("")
    return content, path.suffix


def _only_member(content: bytes) -> tuple[bytes, str] | None:
    if content.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            names = archive.namelist()
            if {"[Content_Types].xml", "mimetype"} & set(names):  # a workbook is a zip file too
                return None
            name = _only([name for name in names if not name.endswith("/")])
            return archive.read(name), name
    if content[257:263] in (b"ustar\x00", b"ustar ") and b"\x00" in content[:257]:
        with tarfile.open(fileobj=io.BytesIO(content)) as tar:
            name = _only([member.name for member in tar if member.isfile()])
            file = tar.extractfile(name)
            return (file.read() if file else b""), name
    return None


def _only(names: list[str]) -> str:
    files = [n for n in names if "__MACOSX" not in n and not PurePath(n).name.startswith(".")]
    files = [n for n in files if not _ABOUT_THE_DATA.search(PurePath(n).stem)] or files
    if len(files) != 1:
        raise InputError(
            f"The archive holds {listing(files) or 'nothing'}. Unpack it and name one."
        )
    return files[0]
