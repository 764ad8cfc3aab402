"""The library's messages name Python arguments and commands' flags. These are the same in prose.

Code is found by its syntax, so a new or reworded message is covered without being listed here.
What only shows how to type a remedy is left out, and the rest is put in words.
"""

import ast
import re

from frailtyfit.core.description import Description
from frailtyfit.core.digits import short, shortened
from frailtyfit.report.names import (
    SCENARIOS,
    Glossary,
    formula_words,
    joined,
    term_words,
)

_QUOTED = r"""(?:"[^"]*"|'[^']*')"""
_BRACKETED = r"(?:\{[^{}]*\}|\[(?:[^\[\]]|\[[^\[\]]*\])*\])"
_VALUE = rf"{_QUOTED}|{_BRACKETED}|\.\.\.|-?\d+(?:[.,]\d+)*(?:e[+-]?\d+)?|True|False|None"
_ARGUMENTS = r"\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)"
_CALL = rf"(?<![\w.-])\.?[A-Za-z_][\w.]*(?!\(s\)){_ARGUMENTS}"
_KEYWORD = rf"(?<![\w.-])(?P<key>[a-z_]+)=(?!=)(?P<value>{_VALUE})?"
_CODE = rf"(?:{_CALL}|[a-z_]+=(?:{_VALUE})?|'\w+{_ARGUMENTS}'|--[a-z-]+|`[^`]*`)"
_TOKEN = re.compile(
    rf"""
    (?<!\w)(?P<quoted>{_QUOTED})(?!\w)
    | `(?P<typed>[^`]*)`
    | (?P<indexed>[A-Za-z_]\w*(?:{_ARGUMENTS})?\[[^\[\]]*\](?:\[[^\[\]]*\]|:\w+)*)
    | (?P<call>{_CALL})
    | (?P<verb>\b(?:[Pp]ass|[Gg]ive|[Uu]se)\ (?=[a-z_]+=[^\s.,:;]))? {_KEYWORD}
    | (?<![\w-])--(?P<flag>[a-z][a-z-]*)
    | (?<![\w.-])(?P<bare>[a-z]+(?:_[a-z]+)+)\b
    """,
    re.VERBOSE,
)
# How fit_by names a group, as in "2 of 9 groups failed (the first was sex=male, year=1950):".
_GROUP = re.compile(r"\bgroups?\b[a-z ]* \((?:the first was )?[^()=]+=[^()]*\)(?=:)")
# What says only how to type something that the sentence has already said.
_HOW_TO_TYPE = [
    rf",? as in {_CODE}",
    rf" (?:Choose another|Name them) with {_CODE}\.",
    rf" with (?![A-Z]\w*\(\)){_CODE}(?=[.:]( |$)|, or | in place of)",
    rf"(?<=\w): (?:pass |give |see )?{_CODE}(?=\.( |$))",
]
_PHRASES = {
    "Pass start= to say so: entry= means": "A time of late entry would mean",
    "more draws and tune": "more draws and longer tuning",
    "Under aft=True": "With accelerated time",
    "Give a background with background_age": "Give a background and their ages",
    "To state another range, use Average(variances=).": "Another range can be stated.",
    "events(n, repeated=True) counts them all.": "Later events are not counted.",
    "with monozygotic= and dizygotic= to": "as monozygotic and dizygotic to",
    " ph_test() tests each term.": "",
    "Let its effect change with varying": "Let its effect change over time with varying",
    "Use method='wald', or": "Use Wald intervals, or",
    "Cohort.from_intervals with": "interval censoring with",
    "heritability is Falconer's": "The heritability is Falconer's",
    "give time_unit.": "give its unit.",
    "from from_age": "from the starting age",
    'Pass zero_times="drop" to leave them out, or a number, such as zero_times=0.5, to give them '
    "that much follow-up": "Leave them out, or give them a short follow-up, such as 0.5",
    'pass missing="drop" to leave': "leave",
    "To test the model given the later values, pass later_covariates=True.": (
        "The model can also be tested given the later values."
    ),
    'as with twins: truncation="cluster".': "as with twins.",
    'wrong: pass truncation="person". State either to confirm the choice.': (
        "wrong, and the fit should be made again with truncation by person."
    ),
    "Pass day_first=True for day/month/year, or day_first=False for month/day/year.": (
        "State whether the day or the month comes first."
    ),
    "check day_first= if you gave it": "check whether the day or the month comes first",
    'Pass decimal="." for the first reading, or decimal="," for the second.': (
        "State whether the decimal mark is a point or a comma."
    ),
    "pass encoding= with the file's": "state the file's",
    "Pass last_expectancy= with the": "State the",
    "name them with id=": "say which column identifies them",
    "name each with id=": "say which column identifies each",
    "Name the person with id=": "Say which column identifies the person",
    "the discrete form, with step=": "the form in discrete steps",
    "QuadraticHazard with a lower rank= or curvature='diagonal'": (
        "quadratic hazard of lower rank or with a diagonal curvature"
    ),
    "Give the Cohort its time_unit=, or give Kannisto(plateau=...)": (
        "State the unit of time, or give the plateau"
    ),
    'varying={...: "log"}': "an effect that changes with the log of time",
    "the model Frailty(Exponential(0), background=table, background_age=...)": (
        "a model whose only hazard is the table, taken as a background at their ages"
    ),
    "Frailty(Spline(), Gamma(0.5))": "a spline baseline with gamma frailty of variance 0.5",
    'Cox(ties="efron")': "a Cox baseline with Efron's rule",
    "a baseline such as Gompertz()": "a baseline such as the Gompertz",
    "pass Spline(knots, centred=True)": "use a spline baseline with centred covariates",
    'give by="time"': "say that the schedule follows the clock",
    'give by="age"': "say that the schedule follows age",
    'by="time" says so': "say that the schedule follows the clock",
    'and by="age"': "and a schedule that follows age",
    "Raise steps=": "Use more steps",
    "Raise cells=, or use method='paths'": "Use more cells, or simulate paths",
    "Leave out scheme= for": "Leave out that scheme for",
}
CALLS = {
    "summary": "the table of estimates",
    "sensitivity": "a sensitivity analysis",
    "fit": "maximum likelihood",
    "sample": "a Bayesian posterior",
    "bootstrap": "the bootstrap",
    "assess": "a forecast",
    "predict": "predicted curves",
    "check": "the checks against the data",
    "compare": "a comparison",
    "residuals": "the residuals",
    "ph_test": "a test of proportional hazards",
    "plot.fit": "the figure of the fit",
    "Cohort.from_intervals": "interval censoring",
}
CLASSES = {
    "InverseGaussian": "inverse Gaussian",
    "LogNormalFrailty": "log-normal",
    "LogNormal": "log-normal",
    "LogLogistic": "log-logistic",
    "GompertzMakeham": "Gompertz-Makeham",
    "WeibullGompertz": "Weibull-Gompertz",
    "GammaBaseline": "gamma",
    "TableHazard": "life-table",
    "StudentT": "Student's t",
    "Average": "a model average",
    "Frailty": "a frailty model",
    **{name: name for name in ("Weibull", "Gompertz", "Cox", "Cauchy", "Kannisto")},
}
SETTINGS = {
    "from_age": "starting age",
    "start_age": "age at first visit",
    "time_unit": "unit of time",
    "per": "period",
    "by": "clock of the schedule",
    "id": "person's identifier",
    "cluster": "cluster",
    "entry": "time of late entry",
    "start": "start of each episode",
    "target": "target population",
    "path": "covariate's course",
    "varying": "time-varying effect",
    "aft": "accelerated time",
    "variances": "stated range of variances",
    "against": "comparator",
    "background_age": "age at time 0",
    "background_year": "year at time 0",
    "share_formula": "the covariates on the shares",
    "shape_formula": "the effect of covariates on the shape",
    "target_accept": "the sampler's target acceptance rate",
    "p_value": "p",
    "last_expectancy": "last life expectancy",
}
# The arguments of a prior, which keep PyMC's names.
ARGUMENTS = {"mu": "location", "sigma": "scale", "lam": "rate", "nu": "degrees of freedom"}


def class_words(name: str) -> str:
    """As in "positive stable" for ``PositiveStable``."""
    return CLASSES.get(name) or re.sub(r"(?<!^)(?=[A-Z])", " ", name.lstrip("_")).lower()


def _setting(name: str) -> str:
    return SETTINGS.get(name, name.replace("_", " "))


def _node_words(node: ast.expr | None) -> str:
    match node:
        case ast.Call():
            return _call_words(node)
        case ast.Dict(keys, values):
            pairs = zip(keys, values, strict=True)
            return joined([f"{_node_words(x)} for {_node_words(key)}" for key, x in pairs])
        case ast.List(items) | ast.Tuple(items):
            return joined(list(map(_node_words, items)))
        case ast.Constant(bool() as value):
            return "on" if value else "off"
        case ast.Constant(int() | float() as value):
            return short(value)
        case ast.Constant(None) | None:
            return "none"
        case ast.Constant(str() as value):
            return term_words(value)
    return ast.unparse(node).replace("_", " ")


def _argument_words(keyword: ast.keyword) -> str:
    name, value = str(keyword.arg), keyword.value
    if name.endswith("formula") and isinstance(value, ast.Constant):
        return f"covariates {formula_words(str(value.value))}"
    if name in ("baseline", "law"):
        return f"{_node_words(value)} {'frailty' if name == 'law' else name}"
    return f"{ARGUMENTS.get(name, name.replace('_', ' '))} {_node_words(value)}"


def _call_words(call: ast.Call) -> str:
    name = ast.unparse(call.func).removeprefix("ff.")
    if name in CALLS:
        return CALLS[name]
    details = [_node_words(x) for x in call.args]
    details += [_argument_words(x) for x in call.keywords if ast.unparse(x.value) != "..."]
    if name == "HazardRatio" and details:
        return f"a hazard ratio of {', '.join(details).removeprefix('ratio ')}"
    if name == "Frailty" and details:
        return ", ".join(details)
    words = class_words(name).replace("_", " ").replace(".", " ")
    return f"{words} ({', '.join(details)})" if details else words


def _parsed(text: str) -> ast.expr | None:
    try:
        return ast.parse(re.sub(r"=(?=[,)])", "=...", text.lstrip(".")), mode="eval").body
    except (SyntaxError, ValueError):
        return None


def _kind_of(name: str) -> set[str]:
    """The names of the classes that a description's class derives from."""
    kind = Description._types.get(name)
    return set() if kind is None else {base.__name__ for base in kind.__mro__}


def _call(text: str, preceding: str, following: str) -> str:
    if (words := term_words(text)) != text and "=" not in words:
        return words
    if not isinstance(call := _parsed(text), ast.Call):
        return re.sub(r"\(.*", "", text).replace("_", " ")
    words, kinds = _call_words(call), _kind_of(ast.unparse(call.func))
    if "Baseline" in kinds:
        name, bracket, details = words.partition(" (")
        article = "an " if name[0] in "aeiou" else "a "
        article *= not preceding.endswith((" a ", " an ", " the "))
        return f"{article}{name} baseline{bracket}{details}"
    if "Law" in kinds and not (call.args or call.keywords or following.startswith(" frailty")):
        return f"{words} frailty"
    return words


def _keyword(found: re.Match[str]) -> str:
    key, value, verb = found["key"], found["value"], found["verb"]
    if key == "aft":
        return f"{verb or ''}{_setting(key)}"
    if value in (None, "..."):
        after_article = found.string[: found.start()].endswith(
            ("'s ", " a ", "the ", "other ", " its ", "lower ")
        )
        return f"{verb or ''}{'' if after_article else 'the '}{_setting(key)}"
    words = _node_words(_parsed(value))
    if verb:
        return f"{'Set' if verb[0].isupper() else 'set'} the {_setting(key)} to {words}"
    if f"{key}=" in found.string[: found.start()]:  # another value of the same setting
        return words
    return f"the {_setting(key)} set to {words}"


def _quoted(text: str, glossary: Glossary) -> str:
    """A parameter is named in words. Anything else may be the user's own, and keeps its quotes."""
    if text in SCENARIOS:
        return f"the {text} scenario"
    if text in glossary or re.fullmatch(r"\S+\[.*\]\S*", text):
        text = glossary[text]
    return f"\u201c{term_words(candidate_words(text))}\u201d"


def in_words(message: str, glossary: Glossary | None = None) -> str:
    """A message for someone who reads the results, and does not run the program."""
    names = Glossary() if glossary is None else glossary

    def words(found: re.Match[str]) -> str:
        if found["quoted"]:
            return _quoted(found["quoted"][1:-1], names)
        if found["typed"] is not None:
            return in_words(found["typed"], names)
        if found["indexed"]:
            return names[found["indexed"]]
        if found["call"]:
            return _call(found["call"], found.string[: found.start()], found.string[found.end() :])
        if found["key"]:
            return _keyword(found)
        if found["flag"]:
            return _setting(found["flag"].replace("-", "_"))
        return SETTINGS.get(found["bare"]) or names.get(found["bare"], found["bare"])

    text = _GROUP.sub(lambda found: found[0].replace("=", " "), str(message))
    for phrase, plain in _PHRASES.items():
        text = text.replace(phrase, plain)
    for pattern in _HOW_TO_TYPE:
        text = re.sub(pattern, "", text)
    sentences = re.split(r"(?<=[a-z)'\"=]\. )", shortened(text))
    result = []
    for sentence in sentences:
        worded = _TOKEN.sub(words, sentence)
        opens_with_code = _TOKEN.match(sentence) and sentence.rstrip().endswith(".")
        result.append(worded[:1].upper() + worded[1:] if opens_with_code else worded)
    return "".join(result)


def candidate_words(name: str) -> str:
    """The name of an average's candidate, which by default is its constructor."""
    return in_words(name) if re.match(r"[A-Z]\w+\(.*\)", name) else name
