"""A baseline or law names and describes itself, and everything else follows from that."""

from dataclasses import dataclass

import pytest

import frailtyfit as ff
from frailtyfit.cli import commands
from frailtyfit.hazards import catalogue
from frailtyfit.hazards.base import Baseline, Law, rate
from frailtyfit.report.wording import model_words


def test_every_public_baseline_and_law_has_a_name_and_a_formula():
    public = [getattr(ff, name) for name in ff.__all__]
    kinds = {x for x in public if isinstance(x, type) and issubclass(x, Baseline | Law)}
    bundled = {*catalogue.BASELINES.values(), *catalogue.LAWS.values()}
    assert bundled == {kind for kind in kinds if kind.__module__.startswith("frailtyfit.hazards")}
    assert all(kind.formula_text for kind in kinds)


def test_the_help_text_lists_the_classes():
    assert sorted(commands.BASELINES.split(", ")) == sorted(catalogue.BASELINES)
    assert sorted(commands.LAWS.split(", ")) == sorted(["none", *catalogue.LAWS])


@pytest.mark.parametrize("spelling", ["log-normal", "LogNormal", "LOG_NORMAL", "LogNormalFrailty"])
def test_a_name_may_be_spelt_freely(spelling):
    assert catalogue.law_named(spelling) is ff.LogNormalFrailty
    assert catalogue.baseline_named(spelling.removesuffix("Frailty")) is ff.LogNormal


@dataclass(frozen=True, repr=False)
class Rising(Baseline):
    rate: float | None = None

    def parameters(self):
        return (rate(self.rate),)

    def log_hazard(self, xp, t, p):
        return xp.log(2 * p["rate"]) + xp.log(t)

    def log_cumulative(self, xp, t, p):
        return xp.log(p["rate"]) + 2 * xp.log(t)


class Described(Rising):
    formula_text = "2 * rate * t"


class Altered(ff.Weibull):
    pass


@pytest.mark.parametrize(
    ("baseline", "line"),
    [
        (Rising(0.5), "h(t) = rising (rate 0.5)"),
        (Described(0.5), "h(t) = 2 * rate * t   (described; rate 0.5)"),
        (Altered(shape=2), "h(t) = altered (shape 2)"),
        (ff.Weibull(), "h(t) = rate * shape * t^(shape - 1)   (Weibull)"),
    ],
)
def test_reports_write_a_class_by_its_own_text_or_else_by_its_name(baseline, line):
    assert line in model_words(ff.Frailty(baseline))[1].splitlines()
