"""From a text file's bytes to its characters."""

import codecs
import re
from itertools import pairwise

from frailtyfit.core.errors import DataWarning, InputError, warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Windows, DOS and old Macs in western Europe, then Windows in central Europe.
_LATIN_PAGES = ("cp1252", "cp850", "mac_roman", "cp1250")
_OTHER_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "cp949", "gbk", "big5"]
DAMAGE = "\N{REPLACEMENT CHARACTER}"
_ESCAPED = r"[\udc80-\udcff]"
_USUAL_SIGNS = "\xa0°µ£€±§\u2013\u2014\u2019\u201c\u201d"


def decode(content: bytes, encoding: str | None) -> str:
    """The text, with plain line ends and no byte-order mark."""
    encoding = encoding or _marked(content)
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f'There is no encoding {encoding!r}. Try "utf-8" or "cp1252".') from None
    except UnicodeDecodeError as error:
        if encoding:
            line = content.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"Line {line} is not valid {encoding}. Pass the right encoding=, or save the "
                "file again as UTF-8."
            ) from None
        text = _legacy(content)
    text = text.rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError("It holds NUL bytes, so it is not plain text. Save it as CSV or Excel.")
    return _plain_lines(text)


def decode_damaged(content: bytes, encoding: str | None) -> str | None:
    """The text of a file that `decode` refuses, with `DAMAGE` for each stray byte.

    None if the harm may not be confined to cells: a run of NULs can stand where whole rows were.
    """
    try:
        text = content.decode(encoding or _marked(content) or "utf-8", "replace")
    except LookupError:
        return None
    text = _plain_lines(text.rstrip("\x1a\x00"))
    binary = re.search(r"\x00\x00|[\x01-\x08\x0e-\x19]", text)
    if binary or "\n" not in text.strip() or text.count("\x00") > text.count("\n"):
        return None
    return text.replace("\x00", DAMAGE)


def _plain_lines(text: str) -> str:
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")


def _marked(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Digits and separators leave every other byte of UTF-16 zero.
    even, odd = content[:4000:2], content[1:4000:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and others.count(0) < len(others) / 10:
            return encoding
    return None


def _legacy(content: bytes) -> str:
    """A code page cannot be known for certain. It never alters a digit, so warn and go on."""
    if b"\x00" in content:
        return content.decode("latin-1")  # refused by the caller
    escaped = content.decode("utf-8", "surrogateescape")
    stray = len(re.findall(_ESCAPED, escaped))
    if len(re.findall("[^\x00-\x7f]", escaped)) > 4 * stray:
        warn(DataWarning(f"The file is UTF-8 but for {stray} bytes, which were read as cp1252."))
        return re.sub(
            _ESCAPED, lambda m: bytes([ord(m[0]) & 255]).decode("cp1252", "replace"), escaped
        )
    words = set(re.findall(rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*", content))
    sample = b" ".join(sorted(words)[:2000])
    encoding = min(_LATIN_PAGES, key=lambda page: _oddness(sample.decode(page, "replace")))
    if re.search(rb"[\x80-\xff]{4}", sample):  # whole words of another alphabet
        from charset_normalizer import from_bytes

        best = from_bytes(sample, cp_isolation=[encoding, *_OTHER_PAGES]).best()
        encoding = best.encoding if best else encoding
    example = min(words).decode(encoding, "replace")
    warn(
        DataWarning(
            f"The file is not UTF-8 and was read as {encoding}. If {example!r} looks wrong, "
            "pass encoding= with the file's code page."
        )
    )
    return content.decode(encoding, "backslashreplace")  # so that distinct labels stay distinct


def _oddness(text: str) -> int:
    """How many characters would not be found where they are in ordinary words."""
    signs = sum(not (c.isascii() or (c.isalpha() and c >= "À") or c in _USUAL_SIGNS) for c in text)
    return signs + sum(a.islower() and b.isupper() and not b.isascii() for a, b in pairwise(text))
