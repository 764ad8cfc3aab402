"""The words and codes by which a column tells events from censorings."""

import re
from collections.abc import Mapping

from frailtyfit.data.spelling import key, label, read_number

# Answers whose meaning depends on the column's name, and words that speak for themselves.
YES = frozenset({"1", "true", "t", "yes", "y", "ja", "oui", "si", "sí", "wahr", "vrai"})
NO = frozenset({"0", "false", "f", "no", "n", "nein", "nej", "nee", "non", "falsch", "faux"})
HAPPENED = frozenset({"dead", "death", "died", "deceased", "event", "failed", "failure"})
CENSORED = frozenset({"alive", "living", "survived", "censored", "censor", "cens", "noevent"})
UNDERSTOOD = frozenset({"0", "1", *HAPPENED, *CENSORED})

_REVERSED = re.compile(r"censor|censur|^cens$|cnsr|alive|living|survived|survivor|eventfree")
_NOTHING_HAPPENED = re.compile(
    r"\b(?:no|not|non|none|never|without|free|still|lost|ongoing|remission|alive|living|surviv\w*"
    r"|censor\w*|follow\w*)\b"
)


def indicator_word(text: str) -> str:
    """One spelling for each way of writing an event indicator."""
    value = read_number(text, ".")
    value = read_number(text, ",") if value is None else value
    word = key(text) if value is None else label(value)
    return "1" if word in YES else "0" if word in NO else word


def marks_censoring(name: object) -> bool:
    """Whether a column is named as if 1 meant that there was no event."""
    return bool(_REVERSED.search(key(name))) and "uncensor" not in key(name)


def _sounds_censored(text: str) -> bool:
    return indicator_word(text) in {"0", *CENSORED} or bool(_NOTHING_HAPPENED.search(text.lower()))


def _sounds_fatal(text: str) -> bool:
    return bool(HAPPENED & set(re.findall(r"\w+", text.lower()))) and not _sounds_censored(text)


def indicator_codes(shown: list[str], behind: Mapping[str, list[str]]) -> list[str] | None:
    """The code of each value label, if they are 0 and 1 and no label suggests the reverse."""
    codes = ["/".join(behind.get(text, [text])) for text in shown]
    for text, code in zip(shown, codes, strict=True):
        if code not in ("0", "1") or (_sounds_censored if code == "1" else _sounds_fatal)(text):
            return None
    return codes


def censoring_label(behind: Mapping[str, list[str]]) -> str | None:
    """The value label of cause 0, unless it is another label that speaks of censoring."""
    zero = next((text for text, codes in behind.items() if "0" in codes), None)
    if zero is None or _sounds_censored(zero):
        return zero
    return None if any(key(text) in CENSORED for text in behind) else zero
