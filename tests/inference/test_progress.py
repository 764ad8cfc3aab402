"""Slow calls show one bar on standard error, and quick ones show none."""

import pytest

import frailtyfit as ff
from frailtyfit.core import progress
from frailtyfit.inference.parallel import run


def fit():
    cohort = ff.Cohort(ff.load_dataset("kidney"), time="time", event="status", cluster="id")
    return ff.fit(ff.Frailty(ff.Weibull(), ff.Gamma(), "sex"), cohort)


@pytest.fixture
def all_slow(monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)


def test_quick_work_is_silent(capsys, monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 1e6)
    ff.frailties(fit(), draws=5)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda result: ff.fit(result.model, result.data), "fitting"),
        (lambda result: result.summary(), "profile intervals"),
        (lambda result: result.draws(5), "drawing parameters"),
        (lambda result: ff.frailties(result, draws=0), "groups of frailties"),
        (ff.residuals, "groups of residuals"),
    ],
)
def test_slow_work_says_what_it_is(all_slow, capsys, call, words):
    result = fit()
    capsys.readouterr()
    call(result)
    shown = capsys.readouterr()
    assert words in shown.err
    assert not shown.out


def test_a_fit_inside_other_work_has_no_bar_of_its_own(all_slow, capsys):
    run(lambda *_: fit().converged, range(2), "cohorts")
    shown = capsys.readouterr().err
    assert "cohorts" in shown
    assert "fitting" not in shown


def test_work_that_fails_leaves_later_bars_working(all_slow, capsys):
    with pytest.raises(ZeroDivisionError):
        for x in progress.with_progress([0], "first"):
            1 / x
    assert list(progress.with_progress([1, 2], "second")) == [1, 2]
    assert "second" in capsys.readouterr().err
