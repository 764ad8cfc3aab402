"""Which labels mean monozygotic and dizygotic twins. Only words that say so are trusted."""

from collections.abc import Sequence

from frailtyfit.core.errors import InputError, unknown

MONOZYGOTIC = frozenset({"mz", "monozygotic", "monozygous", "identical"})
DIZYGOTIC = frozenset({"dz", "dizygotic", "dizygous", "fraternal", "nonidentical"})
YES, NO = frozenset({"1", "true", "yes"}), frozenset({"0", "false", "no"})


def _word(text: str) -> str:
    return "".join(filter(str.isalnum, text)).lower()


def _only(labels: Sequence[str], words: frozenset[str]) -> str | None:
    found = [x for x in labels if x.lower() in words or (x[:1].isalpha() and _word(x) in words)]
    return found[0] if len(found) == 1 else None


def _plainly(column: str, labels: Sequence[str]) -> tuple[str | None, str | None]:
    """The labels that say which they are, or that answer a column named like "mz" yes or no."""
    name = _word(column).removeprefix("is")
    if name in MONOZYGOTIC | DIZYGOTIC and all(x.lower() in YES | NO for x in labels):
        yes, no = _only(labels, YES), _only(labels, NO)
        if len(labels) == 2:  # a lone 1 may be a code for either
            return (yes, no) if name in MONOZYGOTIC else (no, yes)
    return _only(labels, MONOZYGOTIC), _only(labels, DIZYGOTIC)


def refuse_reversed(monozygotic: str | None, dizygotic: str | None) -> None:
    """Refuse stated labels that contradict themselves."""
    if monozygotic is not None and monozygotic == dizygotic:
        raise InputError("monozygotic and dizygotic must be different labels.")
    if _word(monozygotic or "") in DIZYGOTIC or _word(dizygotic or "") in MONOZYGOTIC:
        raise InputError("monozygotic and dizygotic seem to be the wrong way round. Swap them.")


def zygosities(
    column: str, labels: Sequence[str], monozygotic: str | None, dizygotic: str | None
) -> tuple[str | None, str | None]:
    """The monozygotic and the dizygotic label, as stated or as is plain. None is not known."""
    if monozygotic is None and dizygotic is None:
        return _plainly(column, labels)
    if monozygotic is not None and dizygotic is not None:
        return monozygotic, dizygotic
    stated = dizygotic if monozygotic is None else monozygotic
    if stated not in labels:
        raise unknown(f"value of {column!r} called", stated, labels)
    rest = [x for x in labels if x != stated]
    other = rest[0] if len(rest) == 1 else None
    if monozygotic is None:
        return other or _only(rest, MONOZYGOTIC), dizygotic
    return monozygotic, other or _only(rest, DIZYGOTIC)
