"""Which of a life table's functions a heading names."""

import functools
import re
import unicodedata
from typing import NamedTuple

from frailtyfit.data.published.vocabulary import (
    denominator_in,
    is_period,
    plain,
    without_sex,
    words,
)

# The plain names of each measure, best first. dx is left out: it is not a count of real deaths.
NAMES = {
    "probability": ("qx", "nqx", "q", "probability", "deathprobability", "probabilityofdying"),
    "rate": ("mx", "nmx", "rate", "rates", "deathrate", "mortalityrate", "mxc", "hazard"),
    "deaths": ("deaths", "death"),
    "exposure": ("exposure", "exposures", "personyears", "pyrs", "pop", "population"),
    "survivors": ("lx", "survivors", "numberoflives", "numbersurviving", "survival"),
    "lived": ("nlx", "personyearslived"),
    "ax": ("ax", "nax"),
    "expectancy": ("ex", "lifeexpectancy", "expectancy", "expectationoflife"),
}
SOURCES = ("probability", "rate", "deaths", "survivors")  # each gives a table; best first
UNUSED = "unused"  # understood, and of no use here
WITH_SEX, DESCRIBED = 50, 100  # the ranks of names that are not plain

_SYMBOL = re.compile(
    r"(?<![A-Za-z])n?([A-Za-z])(?:_?([xyXY])(?![a-z+]|-smok)|\s?[(\[]\s?([xy])(\s?,[^)]*)?\s?[)\]])"
)
_SYMBOLS = {"q": "probability", "m": "rate", "l": "survivors", "e": "expectancy", "a": "ax"}
_NOT_MORTALITY = re.compile(
    r"\b(?:margin of error|marge d erreur|standard (?:error|deviation)|std err|confidence|variance"
    r"|m e [qe]x|adjusted|standardi[sz]ed|prevalence|incidence|dalys?|ylls?|ylds?|fertility"
    r"|migration|improvement|projection scale|lapse|termination|claim|selection factors|of total"
    r"|healthy life|hale|disability free|remarriage|persistency|recovery|withdrawal|turnover)\b"
)
_OTHER_DECREMENTS = re.compile(
    r"\b(?:improvement|projection scale|selection factors|lapse|termination|claim|remarriage"
    r"|persistency|recovery|withdrawal|turnover|fertility|migration|incidence|prevalence)\b"
)
_DEATH = re.compile(r"\b(?:deaths?|dying|life tables?|mortality(?! improvement))\b")
_BOUND = re.compile(r"\b(?:upper|lower|low|high|lo|hi|se|sd|ci|lcl|ucl|log|ln)\b")
# The first that matches counts, so "probability of surviving" is not the number surviving.
_PHRASES = {
    UNUSED: r"(?:probab|proportion|prob )\w*.* (?:surviv|sopravviv|superviv|sobreviv)"
    r"|surviv\w* (?:probab|ratio)|probsurv|totpyliv|uberlebenswahr|overlevingskans|生存率"
    r"|(?:total|cumulative) (?:number of )?(?:person|life) years|lived (?:above|beyond)"
    r"|noch zu durchleb|por vivir|(?:number|people) dying|numberdying|^(?:deaths? )?percent$",
    "probability": r"^probabilit\w*(?: \d+)*$|probab.* (?:d[ey]|mo?[ru])|(?:death|mortality) probab"
    r"|probdeath|prob (?:of )?d[ey]|sterbewahr|sterftekans|quotients?\b"
    r"|risks? of d|death risks?|riesgo de muerte|dodsrisk|dodssann?syn|dodshyppig|kuolemanvaara"
    r"|dies within|死亡率",
    "expectancy": r"expectan|expectation|lifexp|years of life remaining|lebenserwartung|esperan[cz]"
    r"|speranza|expectativa|levensverwachting|medellivslangd"
    r"|levetid|levealder|elinajanodote|平均余命",
    "ax": r"average number of years lived|promedio de anos vividos",
    "lived": r"years lived|pyliv|durchlebte|anni vissuti|annees vecues|estacionaria|stationary"
    r"|average number alive|定常人口",
    "rate": r"^rates?(?: per .*|(?: \d+)*)$|(?:deaths?|mortality|crude|specific|central) ?rates?"
    r"|rates? of (?:death|mortality)|taux de mortalite|tasas? de mortalidad|sterbeziffer|sterberate"
    r"|tass[oi] di mortalita|taxas? de mortalidade|dodstal",
    "survivors": r"surviv|\bsurvie\b|number (?:of lives|alive|living)|left alive|uberlebende"
    r"|sopravviventi|supervivientes|sobreviventes|levenden|kvarlevande|\blevende|生存数",
    "deaths": r"\b(?:deaths?|deces|defunciones|decessi|obitos|gestorbene|overledenen|doda)\b"
    r"|死亡数",
    "exposure": r"\b(?:exposures?|population|person years|risktid|bevolkerung|poblacion)\b",
}
_VALUE = re.compile(
    r"(?:obs |fact )?(?:val|values?|valeur|valor|valore|wert|(?:value )?numeric|estimate|years?|sex"
    r"|[a-z])|"
)
_TITLES = {
    "probability": r"probabilit\w* (?:of|de|di) (?:d[ey]|m[ou])|(?:death|mortality) prob|sterbewahr"
    r"|quotients? de mortalite|sterftekans|dodsrisk",
    "rate": r"death rates?|central (?:mortality )?rates?|taux de mortalite|sterbeziffer",
    "survivors": r"survivors|survivants|uberlebende",
    "expectancy": r"life expectanc|expectation of life|lebenserwartung|esperance de vie",
    "deaths": r"\bdeaths\b",
    "exposure": r"exposure|population",
}
_LIFE_TABLE = re.compile(
    r"(?:life|mortality) tables?|sterbetafel|tables? de mortalite|sterftetafel|overlevingstafel"
    r"|tavol[ae] di mortalita|tablas? de mortalidad|livslangdstabell"
)


class Measure(NamedTuple):
    """A function of the life table, and the rank of the name that it goes by: lower is plainer."""

    name: str
    rank: int = DESCRIBED


def symbol_in(text: str) -> tuple[str, str] | None:
    """The measure of the first symbol such as qx, l(x) or nLx, and its subscript, x or y."""
    for match in _SYMBOL.finditer(unicodedata.normalize("NFKC", text)):
        letter, bare, bracketed, width = match.groups()
        subscript = (bare or bracketed).lower()
        if subscript == "y" and letter not in "qle":
            continue
        if bracketed and not width and letter in "aAM":
            return UNUSED, subscript  # an annuity, an insurance, or a commutation column
        if letter == "L" and bare != "X":
            return "lived", subscript
        if letter.lower() in _SYMBOLS:
            return _SYMBOLS[letter.lower()], subscript
        if letter.lower() in "pdts":
            return UNUSED, subscript
    return None


def _phrase(text: str) -> str | None:
    spelt = words(text)
    found = next((name for name, phrase in _PHRASES.items() if re.search(phrase, spelt)), None)
    return "rate" if found == "deaths" and denominator_in(text) else found


def _rank(measure: str, text: str) -> int:
    names = NAMES.get(measure, ())
    spelt = re.sub(r"^([qle])y$", r"\1x", plain(text))
    if spelt in names:
        return names.index(spelt)
    return WITH_SEX if plain(without_sex(text)) in names else DESCRIBED


def _is_bound(text: str) -> bool:
    """Whether a heading is for an interval's end or an error, unlike "Lower Austria"."""
    rest, count = _BOUND.subn("", words(text))
    alone = not re.sub(r"\d|bound|limit", "", rest).strip()
    return bool(count and (alone or symbol_in(text) or _phrase(text)))


@functools.lru_cache(maxsize=4096)
def measure_of(headings: tuple[str, ...]) -> Measure | None:
    """What the headings above a column, from the top down, say that it holds."""
    for text in headings:
        if _is_bound(text) or _NOT_MORTALITY.search(words(text)):
            return Measure(UNUSED)
    for text in reversed(headings):
        if symbol := symbol_in(text):
            return Measure(symbol[0], _rank(symbol[0], text))
    for text in reversed(headings):
        named = [name for name in NAMES if _rank(name, text) < DESCRIBED]
        if found := (named[0] if named else _phrase(text)):
            if found in ("rate", "deaths") and len(headings) > 1:  # "rate" may be only its unit
                found = _phrase(" ".join(headings)) or found
            return Measure(found, _rank(found, text))
    return None


def is_bare(headings: tuple[str, ...]) -> bool:
    """Whether a column is headed only by a sex, a period or a word such as "value"."""
    return bool(headings) and all(
        is_period(text) or _VALUE.fullmatch(re.sub(r"\b\d{4}\b", "", without_sex(text)).strip())
        for text in headings
    )


def measure_in_title(text: str) -> str | None:
    """The measure that a title or a file's name gives to columns that name none.

    "Mortality rates" is not enough, since actuaries mean probabilities by it.
    """
    spelt = words(text).replace("total population", "")
    if _NOT_MORTALITY.search(spelt):
        return UNUSED
    if (symbol := symbol_in(text)) and symbol[0] != UNUSED and symbol[1] == "x":
        return symbol[0]
    if re.search(r"\bmx\b", spelt):
        return "rate"
    found = next((name for name, phrase in _TITLES.items() if re.search(phrase, spelt)), None)
    return "rate" if found == "deaths" and denominator_in(text) else found


def mentions_life_table(text: str) -> bool:
    return bool(_LIFE_TABLE.search(words(text)))


def other_subject(titles: list[str]) -> str | None:
    """The title that says that a table is of something else, such as lapses, and not of deaths."""
    stated = [line for line in titles if line.startswith("Content Type:")] or titles
    if any(_DEATH.search(words(line)) for line in stated):
        return None
    return next((line for line in stated if _OTHER_DECREMENTS.search(words(line))), None)
