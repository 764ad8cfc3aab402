"""Models in words and formulas."""

from collections.abc import Iterator, Mapping
from typing import Any

from frailtyfit.core.description import Description
from frailtyfit.core.digits import short
from frailtyfit.data.life_table import LifeTable
from frailtyfit.hazards.base import Formula
from frailtyfit.hazards.baselines import Exponential
from frailtyfit.hazards.flexible import Cox
from frailtyfit.hazards.laws import Gamma
from frailtyfit.hazards.members import MemberLaw
from frailtyfit.hazards.nested.law import Nested
from frailtyfit.populations.average import Average
from frailtyfit.populations.background import TablesByYear, first_table
from frailtyfit.populations.joint import JointFrailty
from frailtyfit.populations.structure import TERMINAL, Structure
from frailtyfit.populations.survival import Mixture, SurvivalModel
from frailtyfit.report.document import Formulas
from frailtyfit.report.names import Glossary, formula_words, joined, term_words
from frailtyfit.report.prose import candidate_words, class_words

MOST_LINES = 60


SETTINGS = {
    "knots": "knots at",
    "breaks": "breaks at",
    "ties": "ties by the rule of",
    "by": "pairs told apart by",
    "age": "starting age",
    "factors": "risk factors",
}


def value_words(value: Any) -> str:
    """Any setting of a model or an intervention."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float | int):
        return short(value)
    if isinstance(value, LifeTable | TablesByYear):
        return "a life table" if isinstance(value, LifeTable) else "a life table for each year"
    if isinstance(value, Mapping):
        return joined([f"{value_words(x)} for {key}" for key, x in value.items()])
    if isinstance(value, tuple | list):
        rows = any(isinstance(x, tuple | list) for x in value)
        return "; ".join(map(value_words, value)) if rows else joined(list(map(value_words, value)))
    if isinstance(value, Description):
        name, given = class_words(type(value).__name__), _given(value)
        return f"{name} ({given})" if given else name
    if value is None or value == "estimate":
        return "estimated"
    return "a function of your own" if callable(value) else str(value)


def _setting(name: str, value: Any) -> str:
    if name.endswith("formula") and value:
        own = value if isinstance(value, Mapping) else {"": value}
        each = [formula_words(x or "none") + f" for {key}" * bool(key) for key, x in own.items()]
        return f"covariates {'; '.join(each)}"
    if name in ("knots", "points") and isinstance(value, int):
        return f"{value} {name}"
    words = SETTINGS.get(name, name.replace("_", " "))
    return (
        words
        if value is True
        else f"{words} {str.title(value) if name == 'ties' else value_words(value)}"
    )


def _settings(given: Mapping[str, Any]) -> Iterator[str]:
    """Settings on a line each."""
    for name, value in given.items():
        words = SETTINGS.get(name, name.replace("_", " "))
        plain = not name.endswith("formula")
        yield (
            f"{words}: {value_words(value)}"
            if plain
            else _setting(name, value).replace(" ", ": ", 1)
        )


def _given(item: Description) -> str:
    return "; ".join(_setting(name, x) for name, x in item._given().items()).replace("->", " to ")


def _formula(item: Formula, named: bool) -> str:
    if not item.formula_text:
        return value_words(item)
    name = class_words(type(item).__name__) if named else ""
    notes = "; ".join(filter(None, [name, _given(item)]))
    text = item.formula_text.replace("_", " ")
    return f"{text}   ({notes})" if notes else text


def _coefficients(model: Any) -> Iterator[str]:
    for name, x in (model.coefficients or {}).items():
        yield f"the coefficient of {Glossary()[name]} is fixed at {short(x)}"


def _baseline_symbol(group: str, cause: str) -> str:
    """h(t), indexed by whichever of a group and a cause there is."""
    index = ", ".join(filter(None, [group, cause]))
    return f"h[{index}](t)" if index else "h(t)"


def _hazard_line(model: SurvivalModel) -> str:
    mixed, groups = isinstance(model, Mixture), model._groups()
    competing = isinstance(groups[0].baseline, Mapping)
    whose = "hazard in group j" if mixed else "hazard"
    if competing:
        whose += " from cause c"
    product = _baseline_symbol("j" if mixed else "", "c" if competing else "")
    predictor = "x'b[c]" if competing else "x'b"
    if model.formula and model.aft:
        product = product.replace("(t)", f"(t * exp(-{predictor}))") + f" * exp(-{predictor})"
    elif model.formula:
        product += f" * exp({predictor})" + " * r(t, x)" * bool(model.varying)
    if any(group.law is not None for group in groups):
        product = f"Z * {product}"
    known = "" if model.background is None else " + known background(t)"
    return f"{whose} = {product}{known}"


def _survival_lines(model: SurvivalModel) -> Iterator[str]:
    mixed = isinstance(model, Mixture)
    yield _hazard_line(model)
    for j, group in enumerate(model._groups()):
        baselines = group.baseline if isinstance(group.baseline, Mapping) else {"": group.baseline}
        for cause, baseline in baselines.items():
            symbol = _baseline_symbol(str(j) if mixed else "", cause)
            yield f"{symbol} = {_formula(baseline, named=True)}"
        if isinstance(group.law, Nested):
            yield f"Z = {group.law.formula_text}"
            yield f"U is {_formula(group.law.outer, named=False)}"
            yield f"V is {_formula(group.law.inner, named=False)}"
        elif group.law is not None:
            symbol = f"Z in group {j}" if mixed else "Z"
            yield f"{symbol} is {_formula(group.law, named=False)}"
    if mixed:
        given = [x for x in model._shares() if x is not None]
        shares = value_words(model._shares()) if given else "estimated"
        yield f"the shares of the groups at time 0 are {shares}"
    yield from _covariate_lines(model)


def _covariate_lines(model: SurvivalModel) -> Iterator[str]:
    if model.formula:
        yield f"x stands for {formula_words(model.formula)}"
    if model.formula and model.aft:
        yield "exp(b) is a time ratio: above 1, it lengthens life"
    if model.shape_formula:
        covariates = formula_words(model.shape_formula)
        yield f"the log of the shape of h (for a Gompertz, its slope) is linear in {covariates}"
    for given, how in (model.varying or {}).items():
        term = term_words(given)
        if not isinstance(how, str):
            yield f"r: the log hazard ratio of {term} steps after t = {value_words(how)}"
        elif any(isinstance(x.baseline, Cox) for x in Structure(model).terms):
            yield f"r: the log hazard ratio of {term} is linear in log t"
        else:
            yield f"r: the log ratio of cumulative hazards of {term} is linear in log t"
    if "share" in model._formulas():
        yield f"each group's log odds are linear in {formula_words(model._formulas()['share'])}"
    yield from _coefficients(model)
    if model.background is not None:
        age = f", at age {model.background_age} + t" if model.background_age else ""
        by = f", by {model.background_by}" if model.background_by else ""
        year = f", in the year {model.background_year} + t" if model.background_year else ""
        yield f"the background is {value_words(model.background)}{by}{age}{year}"


def _survival_words(model: SurvivalModel, data: Any) -> str:
    roles = getattr(data, "columns", {})
    sharing = roles.get("cluster", roles.get("id"))
    shared = "" if sharing is None else f"shared by rows with the same \u201c{sharing}\u201d"
    sentences = []
    if isinstance(model, Mixture):
        belonging = f"People belong, unseen and for life, to one of {len(model.components)} groups"
        sentences.append(f"{belonging}, {shared}" if shared else belonging)
    if any(isinstance(group.law, Nested) for group in model._groups()):
        outer, inner = roles.get("cluster", "cluster"), roles.get("subcluster", "person")
        sentences.append(
            f"A hidden frailty Z multiplies the hazard. Its outer factor U is shared within each "
            f"\u201c{outer}\u201d, and its inner factor V belongs to each \u201c{inner}\u201d there"
        )
    elif any(isinstance(group.law, MemberLaw) for group in model._groups()):
        within = f"with the same \u201c{sharing}\u201d" if sharing else "of a cluster"
        sentences.append(
            f"A hidden frailty Z multiplies the hazard. Members {within} have frailties that are "
            "related, but not equal"
        )
    elif any(group.law is not None for group in model._groups()):
        sentences.append(
            f"A hidden frailty Z, {shared or 'one for each person'}, multiplies the hazard"
        )
    sentences = sentences or ["People do not differ in any hidden way"]
    if "strata" in roles:
        sentences.append(f"Each value of {roles['strata']} has its own baseline h")
    unit = getattr(data, "time_unit", None)
    if first_table(model.background) is not None and unit not in (None, "years"):
        sentences.append(f"The background's ages and rates are converted from years to {unit}")
    return ". ".join(sentences) + "."


def _joint_lines(model: JointFrailty) -> Iterator[str]:
    formulas, clock = model._formulas(), "u" if model.clock == "gap" else "t"
    on_event, on_death = ("Z * ", "Z^\u03b1 * ") if model.law else ("", "")
    yield f"rate of events = {on_event}r({clock})" + " * exp(x'b[event])" * ("hazard" in formulas)
    yield f"hazard of death = {on_death}h(t)" + " * exp(w'b[death])" * (TERMINAL in formulas)
    yield f"r(t) = {_formula(model.baseline, named=True)}"
    yield f"h(t) = {_formula(model.terminal, named=True)}"
    if model.clock == "gap":
        yield "u = the time since the last event or, before the first, since follow-up began"
    if model.law is not None:
        yield f"Z is {_formula(model.law, named=False)}"
        yield f"\u03b1, the power of frailty on death, is {value_words(model.alpha)}"
    yield from (
        f"{'x' if design == 'hazard' else 'w'} stands for {formula_words(x)}"
        for design, x in formulas.items()
    )
    yield from _coefficients(model)


def _joint_words(model: JointFrailty, data: Any) -> str:
    tie = "One hidden frailty Z for each person acts on both"
    words = f"Events recur until death. {tie if model.law else 'No hidden frailty ties the two'}."
    strata = getattr(data, "columns", {}).get("strata")
    return words + f" Each value of {strata} has its own r and h." * (strata is not None)


def _multistate_lines(model: Any) -> Iterator[str]:
    for source, exits in model.moves.items():
        yield from (f"from {source} to {target}: {value_words(x)}" for target, x in exits.items())
    for source, exits in (model.deaths or {}).items():
        for cause, x in exits.items():
            death = "death" if cause == "death" else f"death ({cause})"
            yield f"from {source} to {death}: {value_words(x)}"
    rest = {k: x for k, x in model._given().items() if k not in ("moves", "deaths", "annual")}
    yield from _settings(rest)


def _dynamics_lines(model: Any) -> Iterator[str]:
    yield "\u03bc = intercept + effect of age * age + (effects + their change with age * age) x"
    if model.step is None:
        yield "dx = \u03bc dt + normal noise"
    else:
        yield "x at the next step = \u03bc + normal noise"
    yield "hazard of a cause = rate * exp(slope * t) * (floor + (x - optimum)' B (x - optimum) / 2)"
    yield from _settings(model._given())


def _average_words(model: Average, data: Any) -> str:
    if model.candidates is not None:
        return f"A weighted average of these {len(model.candidates)} candidate models."
    roles = getattr(data, "columns", {})
    sharing = roles.get("cluster", roles.get("id"))
    whose = (
        "each person's own"
        if sharing is None
        else f"shared by rows with the same \u201c{sharing}\u201d"
    )
    strata = f" Each value of {roles['strata']} has its own h." if "strata" in roles else ""
    return (
        "A weighted average of models that differ in the baseline h and in the law of a hidden "
        f"frailty Z, which is {whose}.{strata}"
    )


def _average_lines(model: Average) -> Iterator[str]:
    if model.candidates is None:
        example = model._like(Exponential(), Gamma())
        yield _hazard_line(example)
        yield from _covariate_lines(example)
    for name, candidate in model._own_candidates().items():
        words = candidate_words(repr(candidate))
        yield words if name == repr(candidate) else f"{name}: {words}"
    if not isinstance(model.weights, str):
        yield f"the weights are {value_words(model.weights)}"


def model_words(model: Any, data: Any = None) -> list[str]:
    """A sentence about the model, and its formulas."""
    kind = type(model).__name__
    if isinstance(model, Average):
        words, lines = _average_words(model, data), list(_average_lines(model))
    elif isinstance(model, SurvivalModel):
        words, lines = _survival_words(model, data), list(_survival_lines(model))
    elif isinstance(model, JointFrailty):
        words, lines = _joint_words(model, data), list(_joint_lines(model))
    elif kind == "MultiState":
        amounts = "probabilities in each step" if model.annual else "rates"
        words = f"People move between states, and die, at these {amounts}."
        lines = list(_multistate_lines(model))
    elif kind == "RiskDynamics":
        words = (
            "Risk factors x drift with noise, and hazards are quadratic in them, with curvature B."
        )
        lines = list(_dynamics_lines(model))
    else:
        words, lines = (
            f"A {class_words(kind)} model.",
            [_setting(k, x) for k, x in model._given().items()],
        )
    if len(lines) > MOST_LINES:
        lines[MOST_LINES:] = [f"... and {len(lines) - MOST_LINES:,} more"]
    return [words, Formulas("\n".join(lines))]


def model_name(model: Any) -> str:
    """A model in a few words, such as "a Weibull model with gamma frailty"."""
    if isinstance(model, Average):
        return "an average of several models"
    if isinstance(model, Mixture):
        return f"a mixture of {len(model.components)} hidden groups"
    if not isinstance(model, SurvivalModel | JointFrailty):
        return f"a {class_words(type(model).__name__).replace(' ', '-')} model"
    baseline, law = model.baseline, model.law  # type: ignore[union-attr]
    frailty = f"with {class_words(type(law).__name__) if law else 'no'} frailty"
    if isinstance(model, JointFrailty):
        return f"a joint model of repeated events and death {frailty}"
    name = (
        "competing-risks" if isinstance(baseline, Mapping) else class_words(type(baseline).__name__)
    )
    return f"{'an' if name[0] in 'aeiou' else 'a'} {name} model {frailty}"
