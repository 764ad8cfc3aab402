"""Terms, parameters and columns in the reader's words, in place of the names that programs use."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from frailtyfit.data.formulas import CATEGORICAL, ELEMENTWISE, LEARNING
from frailtyfit.data.term_labels import term_labels
from frailtyfit.hazards.base import Formula
from frailtyfit.hazards.flexible import Piecewise, Spline
from frailtyfit.likelihoods.base import Likelihood
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood
from frailtyfit.populations.structure import tagged

SCENARIOS = {
    "baseline": "Without the intervention",
    "standardized": "With it (standardized)",
    "traditional": "With it, ignoring selection (traditional)",
    "simple": "With it, at the starting rates for ever (simple)",
}
HEADINGS = {
    "overstatement_percent": "Overstatement (%)",
    "traditional_gain": "Gain if selection is ignored",
    "qalys": "Quality-adjusted years",
    "qalys_gain": "Quality-adjusted years gained",
    "life_years": "Years lived",
    "p_value": "p",
    "df": "Degrees of freedom",
    "se": "Standard error",
    "sd": "Standard deviation",
    "std": "Standard deviation",
    "min": "Least",
    "max": "Most",
    "n": "Number",
    "delta_aic": "AIC above the best",
    "r_hat": "R-hat",
    "ess_bulk": "Effective draws, centre",
    "ess_tail": "Effective draws, tails",
    "icer": "Cost for each year gained",
    "exact_gain": "Gain",
    "individual_ratio": "Each person's hazard ratio",
    "scenario": "",
}
TRANSFORMS = {
    **dict.fromkeys((*CATEGORICAL, "I"), "{}"),
    **dict.fromkeys(("bs", "cr"), "spline of {}"),
    **dict.fromkeys(("scale", "standardize"), "standardised {}"),
    **{name: f"{name} of {{}}" for name in ("log", "exp", "sign", "tanh")},
    "cc": "cyclic spline of {}",
    "poly": "polynomial in {}",
    "center": "centred {}",
    "offset": "a known effect of {}",
    "abs": "size of {}",
    "sqrt": "square root of {}",
    "square": "{} squared",
    "log2": "base-2 log of {}",
    "log10": "base-10 log of {}",
    "log1p": "log of 1 + {}",
    "exp2": "2 to the power {}",
    "expm1": "exp of {}, less 1",
    "sin": "sine of {}",
    "cos": "cosine of {}",
    "ceil": "{} rounded up",
    "floor": "{} rounded down",
    "round": "{} rounded",
}
OF_SEVERAL = {  # functions all of whose arguments matter
    "maximum": "the larger of {} and {}",
    "minimum": "the smaller of {} and {}",
    "clip": "{} held between {} and {}",
    "where": "{1} if {0}, else {2}",
}
OPERATORS = {
    r" ?\*\* ?2\b": " squared",
    r" ?\*\* ?3\b": " cubed",
    r" ?\*\* ?": " to the power ",
    r" ?== ?": " is ",
    r" ?!= ?": " is not ",
    r" ?>= ?": " \u2265 ",
    r" ?<= ?": " \u2264 ",
    r" & ": " and ",
    r" \| ": " or ",
    r"(?<=[ (])[!~](?=\()|^[!~](?=\()": "not ",
    r" \* ": " \u00d7 ",
    r" in \[([^\]]*)\]": r" is one of \1",
    r"\[T\.([^\]]*)\]": r": \1",
    r"`": "",
}
_FUNCTIONS = "|".join((*CATEGORICAL, "I", "offset", *LEARNING, *ELEMENTWISE))
_CALL = re.compile(rf"(?<![\w.])(?:np\.)?({_FUNCTIONS})\(")
_INDEXED = re.compile(r"(.+?)\[([^\[\]]*)\]")

STEMS = {
    "variance": "variance of frailty",
    "tau": "Kendall's tau of frailty",
    "power": "power of the frailty law",
    "alpha": "power of frailty on death",
    "correlation": "correlation of frailty",
    "heritability": "heritability of frailty",
    "mu": "location of log time",
    "sigma": "spread of log time",
    "Q": "shape",
    "background": "background rate",
}
# With one place for each index. Any index before those is a stratum or a group.
INDEXED_STEMS = {
    "point": "frailty of group {}",
    "share": "share of group {}",
    "correlation": "correlation of frailty in {} pairs",
    "variance": "variance of the {} frailty",
}
DYNAMICS = {
    "intercept": "{}: intercept",
    "age_effect": "{}: effect of age",
    "transition": "{}: effect of {}",
    "age_transition": "{}: change with age in the effect of {}",
    "noise": "{}: covariance of its noise with that of {}",
    "measurement_error": "{}: covariance of its measurement error with that of {}",
    "personal_levels": "{}: covariance of its personal level with that of {}",
    "level_slopes": "{}: slope of its personal level on {} at entry",
    "level_trend": "{}: trend of its personal level with age at entry",
    "floor": "{}: lowest hazard",
    "optimum": "{}: safest value of {}",
    "constant": "{}: constant of the hazard",
    "linear": "{}: linear term in {}",
    "curvature": "{}: curvature in {} and {}",
    "slope": "{}: rise of the log hazard with age",
    "rate": "{}: multiplier of the hazard",
}
_OWN_COVARIANCE = re.compile(r"^(.+): covariance( of its .+) with that of \1$")


def sentence_case(text: str) -> str:
    return text[:1].upper() + text[1:]


def joined(items: Sequence[str], word: str = "and") -> str:
    """As in "a, b and c"."""
    return f"{', '.join(items[:-1])} {word} {items[-1]}" if len(items) > 1 else "".join(items)


def scenario_words(labels: Sequence[str]) -> list[str]:
    """Labels with any scenario among them in words. The baseline alone is just the forecast."""
    words = (
        SCENARIOS if set(labels) & (SCENARIOS.keys() - {"baseline"}) else {"baseline": "Forecast"}
    )
    return [words.get(label, label) for label in labels]


def heading(column: object) -> str:
    """What a table's column is called on the page."""
    name = str(column)
    if name in HEADINGS:
        return HEADINGS[name]
    name = re.sub(r"^quality_adjusted_(\w+)_gain$", r"quality_adjusted_\1_gained", name)
    return sentence_case(name.replace("quality_adjusted", "quality-adjusted").replace("_", " "))


def split_outside_brackets(text: str, separator: str) -> list[str]:
    pieces, depth = [""], 0
    for letter in text:
        depth += (letter in "([{") - (letter in ")]}")
        if letter == separator and not depth:
            pieces.append("")
        else:
            pieces[-1] += letter
    return [piece.strip() for piece in pieces]


def _closing(text: str, start: int) -> int | None:
    """Where the bracket closes that opened just before `start`."""
    depth = 1
    for place in range(start, len(text)):
        depth += (text[place] == "(") - (text[place] == ")")
        if not depth:
            return place
    return None


def _without_calls(text: str) -> str:
    if not (found := _CALL.search(text)) or (end := _closing(text, found.end())) is None:
        return text
    function, rest = found[1], text[end + 1 :]
    arguments = [_without_calls(x) for x in split_outside_brackets(text[found.end() : end], ",")]
    if function in OF_SEVERAL and len(arguments) == OF_SEVERAL[function].count("{"):
        words = OF_SEVERAL[function].format(*arguments)
    else:
        words = TRANSFORMS.get(function, "a function of {}").format(arguments[0])
    if part := re.match(r"\[(\d+)\]", rest):
        words, rest = f"{words}, part {part[1]}", rest[part.end() :]
    return text[: found.start()] + words + _without_calls(rest)


def term_words(label: str) -> str:
    """A term, or its label, with every function and operator of a formula written out."""
    text = _without_calls(label)
    text = re.sub(r"\[[SHD]\.([^\]]*)\]", r": contrast \1", text)
    text = re.sub(r"\[(\.[LQC]|\^\d+)\]", lambda x: f": trend {x[1].strip('.^')}", text)
    for pattern, words in OPERATORS.items():
        text = re.sub(pattern, words, text)
    return text


def formula_words(formula: str) -> str:
    """The covariates of a formula, as a list."""
    terms = []
    for term in split_outside_brackets(formula, "+"):
        if power := re.fullmatch(r"\((.*)\) ?\*\* ?\d+", term):
            terms.append(f"{formula_words(power[1])} with their interactions")
            continue
        crossed = [x for x in split_outside_brackets(term.replace("**", "^"), "*") if x]
        factors = [split_outside_brackets(x.replace("^", "**"), ":") for x in crossed]
        words = joined([" by ".join(map(term_words, own)) for own in factors])
        terms.append(f"{words} with their interaction" if len(crossed) > 1 else words)
    if len(terms) > 1 and any(" and " in term for term in terms[:-1]):
        return f"{'; '.join(terms[:-1])}; and {terms[-1]}"
    return joined(terms)


def _whose(words: str, *qualifiers: str) -> str:
    return f"{words} ({', '.join(x for x in qualifiers if x)})" if any(qualifiers) else words


def _move(tag: str) -> str:
    return "from {} to {}".format(*tag.split("->", 1)) if "->" in tag else tag


def _stem(stem: str) -> str:
    return STEMS.get(stem, stem.replace("_", " "))


def _by_its_parts(name: str, family: str = "survival") -> str:
    """A name of the form ``stem[index, ...]``, without the model that it belongs to."""
    if not (found := _INDEXED.fullmatch(name)) or "(" in name.partition("[")[0]:
        return STEMS.get(name) or term_words(name)
    stem, indices = found[1], [x.strip() for x in found[2].split(",")]
    template = (DYNAMICS if family == "dynamics" else INDEXED_STEMS).get(stem)
    if template is None or (count := template.count("{}")) > len(indices):
        return _whose(_stem(stem), *map(_move, indices))
    words = _OWN_COVARIANCE.sub(r"\1: variance\2", template.format(*indices[-count:]))
    return _whose(re.sub(r" in (.+) and \1$", r" in \1", words), *indices[:-count])


def _of_formula(formula: Formula) -> Iterator[tuple[str, str]]:
    """The parameters of a baseline or a law."""
    for name in formula._estimated():
        index = name.removesuffix("]").partition("[")[2]
        if index and isinstance(formula, Piecewise):
            ends = [f"{x:.4g}" for x in (0, *formula._breakpoints())][int(index) :]
            yield name, f"rate from {' to '.join(ends[:2])}{' on' * (len(ends) == 1)}"
        elif index and isinstance(formula, Spline):
            yield name, f"spline coefficient {int(index) + 1}"
        else:
            yield name, _by_its_parts(name) if index else _stem(name)


def _of_coefficients(fitted: CohortLikelihood) -> Iterator[tuple[str, str]]:
    structure = fitted.structure
    for key, predictor in structure.predictors.items():
        cause = str(key[1] if isinstance(key, tuple) else key) if structure.competing else ""
        design, role = predictor.design, ""
        if design == "share":
            cause, role = "", f"on the log odds of group {key}"
        elif design == "shape":
            role = "on the shape"
        elif (course := structure.courses.get(design)) is not None:
            when = "with log time" if course.step is None else f"after time {course.step:g}"
            role = f"change {when}"
        # An effect that changes with time has some of the main design's columns.
        labels = term_labels(fitted.designs["hazard" if design in structure.courses else design])
        for name, column in zip(predictor.names, structure._columns[design], strict=True):
            yield name, _whose(term_words(labels[column].text), role, cause)


def _of_cohort(fitted: CohortLikelihood) -> Iterator[tuple[str, str]]:
    structure, column = fitted.structure, fitted.data.columns.get("strata", "stratum")
    for group in structure.groups:
        whose = f"group {group.label}" if group.tags else ""
        for name, words in _of_formula(group.law):
            yield tagged(name, group.tags), _whose(words, whose)
        for term in group.terms:
            own = term.tags[len(group.tags) :]
            for stratum in structure.strata or [None]:
                tags = term.tags if stratum is None else (*term.tags, stratum)
                where = "" if stratum is None else f"{column} {stratum}"
                for name, words in _of_formula(term.baseline):
                    yield tagged(name, tags), _whose(words, whose, *own, where)
    yield from _of_coefficients(fitted)


def _of_transitions(fitted: Any) -> Iterator[tuple[str, str]]:
    for edge in fitted.network.edges:
        for name, words in _of_formula(edge.rate):
            own = words.replace("rate", "probability") if edge.annual else words
            yield edge.name(name), _whose(own, _move(edge.tag))
        labels = term_labels(fitted.designs[edge.formula]) if edge.formula else {}
        for name, label in zip(edge.coefficients(list(labels)), labels.values(), strict=True):
            yield name, _whose(term_words(label.text), _move(edge.tag))


class Glossary(dict[str, str]):
    """The words for each parameter of some fitted models. Any other name is read by its parts."""

    family = "survival"

    @classmethod
    def of(cls, likelihoods: Sequence[Likelihood]) -> "Glossary":
        glossary = cls()
        for fitted in likelihoods:
            glossary.family = fitted.model.family
            if isinstance(fitted, CohortLikelihood):
                glossary.update(_of_cohort(fitted))
            elif fitted.model.family == "multistate":
                glossary.update(_of_transitions(fitted))
        return glossary

    def __missing__(self, name: str) -> str:
        return _by_its_parts(name, self.family)

    def labels(self, names: Sequence[str]) -> Mapping[str, str]:
        """The words for these names. Any that would read alike are numbered."""
        words = [self[name] for name in names]
        return {
            name: own if words.count(own) == 1 else f"{own}, no. {words[:i].count(own) + 1}"
            for i, (name, own) in enumerate(zip(names, words, strict=True))
        }


def ratio_label(label: str) -> str:
    """A row of a table of ratios."""
    return re.sub(r"\(([^()]+->[^()]+)\)$", lambda x: f"({_move(x[1])})", term_words(label))
