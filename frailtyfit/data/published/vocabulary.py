"""What a label says: a sex, a period, a denominator, or the part that its column plays."""

import functools
import re
import unicodedata
from collections.abc import Iterable

from frailtyfit.data.spelling import key, label

FEMALE, MALE, TOTAL = "female", "male", "total"
_SEXES = {
    FEMALE: "females?|wom[ae]n|girls|weiblich|frauen|femmes?|feminin[aeo]?|mujer(?:es)?"
    "|femenin[ao]"
    "|femmine|donne|mulheres|vrouwen|kvinnor|kvinner|kvinder|naiset|kobiety|zeny|fmle",
    MALE: "males?|(?<!isle of )m[ae]n|boys|mannlich|maennlich|manner|maenner|hommes?"
    "|masculin[ao]?|hombres?"
    "|varones|maschi|uomini|homens|mannen|menn|mænd|miehet|mezczyzni|muzi|mle",
    TOTAL: "both(?: sexes)?|total population|unisex|ambos(?: os)? sexos|deux sexes|btsx",
}
_SEX_WORDS = {sex: re.compile(rf"\b(?:{words})\b") for sex, words in _SEXES.items()}
_IDEOGRAPHS = {FEMALE: "女", MALE: "男"}
_EVERYONE = re.compile(
    r"(?:grand )?(?:total[et]?|totaal|all|persons|people|insgesamt|zusammen|gesamt|ensemble|i alt"
    r"|総数|計)"
)
_LETTERS = dict.fromkeys("fwvk", FEMALE) | dict.fromkeys("mh", MALE) | dict.fromkeys("tbu", TOTAL)

_YEAR = r"(1[6-9]\d\d|2[0-2]\d\d)"
_PERIOD = re.compile(
    rf"(?<![\d.,]){_YEAR}(?:\s*(?:[-/_\u2010-\u2015]|:(?=\d{{4}})|to|bis|a)\s*"
    rf"(?:{_YEAR}|(\d\d)))?(?!\d|[.,]\d)"
)
_DATED = re.compile(  # what follows is about the publication, not about its data
    r"(?:last modified|released?|published|updated?|extracted|accessed|source|quelle|stand:|©"
    r"|arretees? a).*|\d{4}(?: trustees report|-based| revision| edition)"
)
_BASE = r"((?:1|10|100)(?:[ ,.']000){1,2}|10{2,6})(?![\d,.]\d|\d)"
_PER = re.compile(
    rf"(?:\b(?:per:?|pour|por|je|pro|pr\.?)|/|\bx|\N{{MULTIPLICATION SIGN}})\s*{_BASE}"
)
_TIMES = re.compile(rf"^{_BASE}\s*\*?\s*n?[qm]\(?[xy]")
_PER_WORDS = {
    r"per hundred thousand": 1e5,
    r"‰|\b(?:per|pour|por|pro) ?(?:mille?|mil|thousand)\b": 1e3,
    r"(?<!\d)(?<!\d )(?:%|\bper ?cent\b)": 1e2,  # "80% male" and "loaded by 34%" are no unit
}

_COUNTED_IN = {
    r"(?<!per )\b(?:thousands?|milliers|miles|migliaia|tausend)\b"
    r"|(?:\bin|\ben|\(x?) ?1[ ,.]?000s?\b|[('\u2019]000s?\b": 1e3,
    r"(?<!per )\bmillions?\b": 1e6,
}

_AGE_WORDS = frozenset(
    {"age", "ages", "x", "anb", "alb", "alter", "altersjahr", "altersgruppe", "altersgruppen"}
    | {"edad", "edades", "eta", "idade", "idades", "leeftijd", "alder", "ika", "wiek", "vek"}
    | {
        "年齢",
        "年齡",
        "年龄",
        "agegroup",
        "agegrp",
        "agestart",
        "exactage",
        "ageyears",
        "ageinterval",
    }
)
_AGE_FILLERS = re.compile(
    r"exacte?s?|exact[ao]s?|groups?|grp|groupes?|grupos?|class[ei]?s?|bands?|range|interval|start"
    r"|from|lower|years?|yrs|in|of|at|to|the|and|n|1|5|10|single|five|ten|attained|completed|last"
    r"|nearest|birthday|name|labels?|issue|iss|vollendetes|jahren?|revolu|atteint|ans|annees|en|d|de"
    r"|di|anos|anni|simple|op|31|december|jaar|ar|歳"
)
# The names of the columns that say which row is which, best first.
KEY_NAMES = {
    "age": ("age", "x", "agestart", "agegroup", "ages", "exactage", "ageyears", "ageinterval"),
    "end": ("ageend", "endage", "ageto", "agegroupyearsend"),
    "width": ("n", "width", "agegrpspan", "ageintervaln", "agespan"),
    "year": ("year", "period", "cohort", "birthyear", "calendaryear", "yearofbirth"),
    "sex": ("sex", "gender", "sexname", "sexe", "sexo", "sesso", "geschlecht", "geslacht"),
    "cause": ("cause", "causename", "causeofdeath", "causeid"),
}
_YEAR_NAMES = re.compile(
    r"\b(?:years?|time|periode?[no]?s?|ref date|jahre?|zeit|annees?|ann?o|jaar|ar|tid|vuosi|rok)\b"
)
_CAUSE_NAMES = re.compile(r"\b(?:causes?|causas?|icd|todesursachen?|doodsoorzaken)\b")
MATRIX_CORNER = "row\\column"  # where the Society of Actuaries' tables have their ages


def folded(text: str) -> str:
    """Text in lower case, without accents."""
    letters = unicodedata.normalize("NFKD", text)
    return " ".join("".join(c for c in letters if not unicodedata.combining(c)).casefold().split())


@functools.lru_cache(maxsize=4096)
def words(text: str) -> str:
    """Folded words with single spaces, so that ``AgeGrp_start2`` is "age grp start 2"."""
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Za-z])(?=\d)", " ", text)
    return " ".join(re.findall(r"[^\W_]+", folded(parted)))


def plain(text: str) -> str:
    """A name without its case, punctuation and brackets."""
    return re.sub(r"[()]", "", key(text))


@functools.lru_cache(maxsize=4096)
def names_age(text: str) -> bool:
    """Whether a heading is one for ages, such as "Exact age (years)"."""
    if plain(text) in KEY_NAMES["width"] + KEY_NAMES["end"]:
        return False
    spelt = words(re.sub(r"(?<=\w)\s*\(\d\)$", "", text)).replace("年 齢", "年齢").split()
    named = [word for word in spelt if not _AGE_FILLERS.fullmatch(word)]
    return (bool(named) and _AGE_WORDS.issuperset(named)) or key(text) == MATRIX_CORNER


def names_years(text: str) -> bool:
    return bool(_YEAR_NAMES.search(words(text)))


def names_causes(text: str) -> bool:
    return bool(_CAUSE_NAMES.search(words(text)))


def is_total(text: str) -> bool:
    return bool(_EVERYONE.fullmatch(words(text)))


@functools.lru_cache(maxsize=4096)
def sex_in(text: str) -> str | None:
    """The one sex that some text mentions."""
    spelt = words(text)
    found = {sex for sex, pattern in _SEX_WORDS.items() if pattern.search(spelt)}
    found |= {sex for sex, sign in _IDEOGRAPHS.items() if sign in text}
    found = found - {TOTAL} or found
    if len(found) == 2 and len(spelt.split()) <= 4:  # such as "Males and females"
        return TOTAL
    return found.pop() if len(found) == 1 else None


def without_sex(text: str) -> str:
    """The words of a label, but for those that give its sex."""
    spelt = words(text)
    for pattern in _SEX_WORDS.values():
        spelt = pattern.sub("", spelt)
    return " ".join(word for word in spelt.split() if not is_total(word))


def sexes_of(labels: Iterable[str], *, lone_letters: bool = False) -> dict[str, str]:
    """The sex of each label that has one, judged beside the others.

    An initial, as in "F" or ``qx_f``, counts only if the other sex's is there too, unless
    `lone_letters`. "Total" likewise counts only beside a sex.
    """
    labels = list(dict.fromkeys(labels))
    found = {text: sex for text in labels if (sex := sex_in(text))}
    initials = {}
    for text in labels:
        spelt = words(text).split()
        letters = [word for word in spelt if word in _LETTERS]
        if text not in found and len(letters) == 1 and len(spelt) <= 3 and "(x" not in text:
            initials[text] = letters[0]
    present = set(initials.values())
    meaning = _LETTERS | ({"m": FEMALE} if {"h", "m"} <= present and "f" not in present else {})
    if lone_letters or {FEMALE, MALE} <= {meaning[letter] for letter in present}:
        found |= {text: meaning[letter] for text, letter in initials.items()}
    if found or lone_letters:
        for text in labels:
            if text not in found and any(map(is_total, words(text).split())):
                found |= {text: TOTAL} if len(words(text).split()) <= 3 else {}
    return found


def sex_asked(wanted: object) -> str:
    """What ``sex=`` means. A code such as 2 stands for itself."""
    text = label(wanted)
    return sexes_of([text], lone_letters=True).get(text, key(text))


@functools.lru_cache(maxsize=4096)
def period_in(text: str) -> str | None:
    """The one year or span of years in some text, written as "2019" or "2016-2018"."""
    spelt = _PER.sub("", _DATED.sub("", folded(text)))
    spelt = re.sub(r"(?<=\d{4})-\d\d-\d\d(?: 00:00:00)?", "", spelt)  # a date stands for its year
    if re.fullmatch(rf"(?:[^;]*: ?)?{_YEAR}(?:; {_YEAR})+", spelt):  # years that were pooled
        years = re.findall(_YEAR, spelt)
        return f"{years[0]}-{years[-1]}"
    found = set()
    for first, last, short in _PERIOD.findall(spelt):
        if short:
            last = str(int(first[:2] + short) + 100 * (short < first[2:]))
        found.add(f"{first}-{last}" if last and last != first else first)
    return found.pop() if len(found) == 1 else None


@functools.lru_cache(maxsize=4096)
def is_period(text: str) -> bool:
    """Whether a label is a year or a span of years, with at most a footnote's mark."""
    spelt = folded(text).removeprefix("x")  # as R writes a name that would start with a digit
    match = _PERIOD.match(spelt)
    return bool(match and re.fullmatch(r"\s*[*a-z]{0,2}(?:\(.*\))?", spelt[match.end() :]))


def denominator_in(text: str) -> float | None:
    """The number of people that a label says its rates are for, as in "per 100,000"."""
    spelt = re.sub(rf"\b{_YEAR}\b", "", folded(text))
    if match := _PER.search(spelt) or _TIMES.search(spelt):
        return float(re.sub(r"\D", "", match[1]))
    return next((base for pattern, base in _PER_WORDS.items() if re.search(pattern, spelt)), None)


def unit_of_count(text: str) -> float | None:
    """How many people one unit of a count stands for, as in "Population (thousands)"."""
    spelt = folded(text)
    return next((unit for pattern, unit in _COUNTED_IN.items() if re.search(pattern, spelt)), None)
