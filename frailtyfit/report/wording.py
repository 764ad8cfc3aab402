"""Models and interventions in words and formulas."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from frailtyfit.core.description import Description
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
from frailtyfit.projection import interventions as iv
from frailtyfit.report.document import Formulas

MOST_LINES = 60


def _value(value: Any) -> str:
    if isinstance(value, float | int) and not isinstance(value, bool):
        return f"{value:.6g}"
    if isinstance(value, Mapping) and not isinstance(value, TablesByYear):
        return "{" + ", ".join(f"{key}: {_value(x)}" for key, x in value.items()) + "}"
    if isinstance(value, tuple | list):
        return "[" + ", ".join(map(_value, value)) + "]"
    if isinstance(value, Description) and not isinstance(value, LifeTable):
        return f"{type(value).__name__}({_given(value)})"
    return "estimated" if value is None else getattr(value, "__name__", str(value))


def _given(item: Description) -> str:
    return ", ".join(f"{name} = {_value(x)}" for name, x in item._given().items())


def _formula(item: Formula, named: bool) -> str:
    if not item.formula_text:
        return _value(item)
    notes = "; ".join(filter(None, [type(item).__name__ if named else "", _given(item)]))
    return f"{item.formula_text}   ({notes})" if notes else item.formula_text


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
        yield f"shares of the groups at time 0 = {_value(model._shares())}"
    yield from _covariate_lines(model)


def _covariate_lines(model: SurvivalModel) -> Iterator[str]:
    if model.formula:
        yield f"x = {model.formula}"
    if model.formula and model.aft:
        yield "exp(b) is a time ratio: above 1, it lengthens life"
    if model.shape_formula:
        yield f"log of the shape of h (for a Gompertz, its slope) = linear in {model.shape_formula}"
    for term, how in (model.varying or {}).items():
        if not isinstance(how, str):
            yield f"r: the log hazard ratio of {term} steps after t = {_value(how)}"
        elif any(isinstance(x.baseline, Cox) for x in Structure(model).terms):
            yield f"r: the log hazard ratio of {term} is linear in log t"
        else:
            yield f"r: the log ratio of cumulative hazards of {term} is linear in log t"
    if "share" in model._formulas():
        yield f"log odds of each group against the last = linear in {model._formulas()['share']}"
    if model.coefficients:
        yield f"fixed coefficients = {_value(model.coefficients)}"
    if model.background is not None:
        age = f", at age {model.background_age} + t" if model.background_age else ""
        by = f", by {model.background_by}" if model.background_by else ""
        year = f", in the year {model.background_year} + t" if model.background_year else ""
        yield f"background = {_value(model.background)}{by}{age}{year}"


def _survival_words(model: SurvivalModel, data: Any) -> str:
    roles = getattr(data, "columns", {})
    sharing = roles.get("cluster", roles.get("id"))
    shared = "" if sharing is None else f"shared by rows with the same {sharing}"
    sentences = []
    if isinstance(model, Mixture):
        belonging = f"People belong, unseen and for life, to one of {len(model.components)} groups"
        sentences.append(f"{belonging}, {shared}" if shared else belonging)
    if any(isinstance(group.law, Nested) for group in model._groups()):
        outer, inner = roles.get("cluster", "cluster"), roles.get("subcluster", "person")
        sentences.append(
            f"A hidden frailty Z multiplies the hazard. Its outer factor U is shared within each "
            f"{outer}, and its inner factor V belongs to each {inner} there"
        )
    elif any(isinstance(group.law, MemberLaw) for group in model._groups()):
        within = f"with the same {sharing}" if sharing else "of a cluster"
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
    on_event, on_death = ("Z * ", "Z^alpha * ") if model.law else ("", "")
    yield f"rate of events = {on_event}r({clock})" + " * exp(x'b[event])" * ("hazard" in formulas)
    yield f"hazard of death = {on_death}h(t)" + " * exp(w'b[death])" * (TERMINAL in formulas)
    yield f"r(t) = {_formula(model.baseline, named=True)}"
    yield f"h(t) = {_formula(model.terminal, named=True)}"
    if model.clock == "gap":
        yield "u = the time since the last event or, before the first, since follow-up began"
    if model.law is not None:
        yield f"Z is {_formula(model.law, named=False)}"
        yield f"alpha = {_value(model.alpha)}"
    yield from (f"{'x' if design == 'hazard' else 'w'} = {x}" for design, x in formulas.items())
    if model.coefficients:
        yield f"fixed coefficients = {_value(model.coefficients)}"


def _joint_words(model: JointFrailty, data: Any) -> str:
    tie = "One hidden frailty Z for each person acts on both"
    words = f"Events recur until death. {tie if model.law else 'No hidden frailty ties the two'}."
    strata = getattr(data, "columns", {}).get("strata")
    return words + f" Each value of {strata} has its own r and h." * (strata is not None)


def _multistate_lines(model: Any) -> Iterator[str]:
    for source, exits in model.moves.items():
        yield from (f"{source} -> {target} = {_value(x)}" for target, x in exits.items())
    for source, exits in (model.deaths or {}).items():
        for cause, x in exits.items():
            death = "death" if cause == "death" else f"death ({cause})"
            yield f"{source} -> {death} = {_value(x)}"
    rest = {k: x for k, x in model._given().items() if k not in ("moves", "deaths", "annual")}
    yield from (f"{name} = {_value(x)}" for name, x in rest.items())


def _dynamics_lines(model: Any) -> Iterator[str]:
    yield "mu = intercept + age_effect * age + (transition + age_transition * age) x"
    if model.step is None:
        yield "dx = mu dt + Normal(0, noise dt)"
    else:
        yield "x at the next step = mu + Normal(0, noise)"
    yield "hazard of a cause = rate * exp(slope * t) * (floor + (x - optimum)' B (x - optimum) / 2)"
    yield from (f"{name} = {_value(x)}" for name, x in model._given().items())


def _average_words(model: Average, data: Any) -> str:
    if model.candidates is not None:
        return f"A weighted average of these {len(model.candidates)} candidate models."
    roles = getattr(data, "columns", {})
    sharing = roles.get("cluster", roles.get("id"))
    whose = "each person's own" if sharing is None else f"shared by rows with the same {sharing}"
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
        yield name if name == repr(candidate) else f"{name} = {candidate!r}"
    yield f"weights = {_value(model.weights)}"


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
        words, lines = f"A {kind} model.", [f"{k} = {_value(x)}" for k, x in model._given().items()]
    if len(lines) > MOST_LINES:
        lines[MOST_LINES:] = [f"... and {len(lines) - MOST_LINES:,} more"]
    return [words, Formulas("\n".join(lines))]


def _either(states: Any) -> str:
    return " or ".join(map(str, states)) if isinstance(states, tuple | list) else str(states)


def _waning_words(item: iv.Waning) -> str:
    effect = "an effect" if item.hazard == "individual" else "an effect on the population's hazard"
    if item.until is not None:
        return f"with {effect} that is whole for {item.after:g} and gone after {item.until:g}"
    delay = f" after the first {item.after:g}" if item.after else ""
    return f"with {effect} that halves every {item.half_life:g}{delay}"


def intervention_words(item: Any) -> str:
    """What is done, as a phrase that follows "The intervention"."""
    cause = f" of {item.cause}" if getattr(item, "cause", None) else ""
    if isinstance(item, iv.HazardRatio):
        if not isinstance(item.ratio, float):
            return f"multiplies the hazard{cause}, by group or state, by {_value(item.ratio)}"
        spread = ""
        if item.interval:
            spread = (
                f" ({100 * item.level:g}% interval {item.interval[0]:g} to {item.interval[1]:g})"
            )
        return f"multiplies each person's hazard{cause} by {item.ratio:g}{spread}"
    if isinstance(item, iv.AbsoluteReduction):
        return f"subtracts {_value(item.amount)} from each person's hazard{cause}"
    if isinstance(item, iv.SetCovariate):
        setting = f"sets {item.column} to {_value(item.value)} for everyone"
        if item.against is None:
            return setting
        return f"{setting}, against {_value(item.against)} for everyone"
    if isinstance(item, iv._ChangeOfArm):
        return "moves everyone from the control arm to the treated arm"
    plain_scaling = ["source", "target", "ratio"]
    if type(item).__name__ == "ScaleTransition" and list(item._given()) == plain_scaling:
        source, target = (_either(x) for x in (item.source, item.target))
        return f"multiplies the moves from {source} to {target} by {_value(item.ratio)}"
    if isinstance(item, iv.Combined):
        return "; and ".join(map(intervention_words, item.parts)) or "does nothing"
    if isinstance(item, iv.Window):
        limit = f"from {item.start:g}"
        if math.isfinite(item.stop):
            limit += f" until {item.stop:g}"
    elif isinstance(item, iv.Waning):
        limit = _waning_words(item)
    elif isinstance(item, iv.Coverage):
        limit = f"reaching {100 * item.share:g}% of people"
    else:
        return f"applies {_value(item)}"
    inner = intervention_words(item.of)
    several = isinstance(item.of, iv.Combined) and len(item.of.parts) > 1
    return f"{inner}{'; all' if several else ','} {limit}"
