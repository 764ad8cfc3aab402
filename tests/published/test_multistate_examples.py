"""Tolley and Manton (1991) and Vaupel and Yashin (1985, 1987), at their recomputed values."""

import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import frailtyfit as ff
from frailtyfit.core.description import rebuild

ms = ff.multistate
MODELS = Path(__file__).parents[2] / "models"
STATES = ["well", "smoker", "hypertensive", "hypertensive smoker"]
COUNTS = [500, 300, 120, 80]
PAPER = {"scheme": "vaupel-yashin"}

# The intervention, then its gain by the paper's scheme and in continuous time.
SMOKING = {
    "no-smoking": (ms.ScaleTransition("non-smoker", "smoker", 0), 1.40771192, 1.45027798),
    "harmless": (ff.HazardRatio([1, 1 / 2, 1 / 1.5]), 1.40771192, 1.45027798),
    "start-halved": (ms.ScaleTransition("non-smoker", "smoker", 0.5), 0.609584422, 0.623994424),
    "quit-doubled": (ms.ScaleTransition("smoker", "quitter", 2), 0.448460906, 0.484084025),
    "relapse-halved": (ms.ScaleTransition("quitter", "smoker", 0.5), 0.262485837, 0.298374013),
    "no-relapse": (ms.ScaleTransition("quitter", "smoker", 0), 0.733480366, 0.784032318),
    "recovery-doubled": (ms.ScaleTransition("quitter", "non-smoker", 2), 0.3428856, 0.378376358),
    "risk-halved": (ff.HazardRatio({"smoker": 0.75}), 0.517949285, 0.536242553),
}


def close(value):
    return pytest.approx(value, rel=1e-6)


def analysis(name):
    return rebuild(tomllib.loads((MODELS / f"{name}.toml").read_text()))


def total(model, intervention=None, column="life_years", **options):
    return (
        ff.assess(model, intervention, times=[1], **options).summary().loc["standardized", column]
    )


def shares(forecast, state):
    table = forecast.table("risk_mix")
    return table.loc[(table.scenario == "baseline") & (table.state == state), "share"].tolist()


def only_deaths(chances):
    return ff.MultiState({}, dict(zip(STATES, chances, strict=True)), COUNTS, annual=True)


def test_tm91_attributable_risk():
    model = only_deaths([0.0001, 0.001, 0.0002, 0.002])
    result = ms.attributable_fraction(model, {"smoker": "well", STATES[3]: "hypertensive"}).iloc[0]
    assert result["attributable_fraction"] == close(0.775280899)
    assert result["relative_excess"] == close((0.534 - 0.12) / 0.12)
    assert 1000 * ms.incidence(model).iloc[0, 0] == close(0.534)


def test_tm91_odds_ratio():
    result = ms.odds_ratio(only_deaths([0.01, 0.02, 0.03, 0.08]), ["smoker", STATES[3]])
    assert result.iloc[0, 0] == close(2.39813245)


def test_tm91_parameter_count():
    for rate, count in ((None, 24), (ff.Piecewise(range(30, 85, 5)), 288)):
        moves = {i: {j: rate for j in STATES if j != i} for i in STATES}
        model = ff.MultiState(moves, {i: dict.fromkeys("abc", rate) for i in STATES}, annual=True)
        with pytest.raises(ff.InputError, match=f"and {count - 12} more to be estimated"):
            ff.assess(model)


def test_tm91_compartment_example():
    """The paper gives no matrix. The bundled completion, for 1,000 people at 6 percent."""
    file, causes = analysis("compartments"), ["lung cancer", "coronary", "other"]
    outcomes = [ff.StateCost({x: 1000}, discount=0.06, name=x) for x in STATES]
    outcomes += [ff.DeathBenefit({x: 1000}, discount=0.06, name=x) for x in causes]
    forecast = ff.assess(file["model"], file["intervention"], times=[10], outcomes=outcomes)
    living = 1000 * forecast.table("risk_mix").query("scenario == 'baseline'")["occupancy"]
    assert living.round(4).tolist() == [714.0816, 136.5991, 66.0137, 11.5564]
    before, after = (forecast.summary().loc[x] for x in ("baseline", "standardized"))
    assert before[STATES].round(3).tolist() == [11951.673, 2263.340, 1086.907, 331.131]
    assert before[causes].round(6).tolist() == [3.677669, 37.691869, 73.740805]
    assert after[causes].round(6).tolist() == [3.203740, 36.562807, 73.864112]


def test_vy85_debilitation():
    forecast = ff.assess(ms.debilitation(0.01, 0.21, 0.05), times=[10, 500])
    assert shares(forecast, "debilitated") == close([0.205691452, 0.25])
    hazards = forecast.curves.query("scenario == 'baseline'")["hazard"].tolist()
    assert hazards == close([0.0511382903, 0.06])


def test_vy85_eq10_condition():
    assert ms.long_run(ms.debilitation(0.01, 0.05, 0.1)).loc[("hazard", "all"), "limit"] == close(
        0.05
    )


@pytest.mark.parametrize(
    ("onset", "years", "elasticity"),
    [
        pytest.param(0.02, 37.871030, 0.0530763943, id="vy87-eq75-sign"),
        pytest.param(ff.Gompertz(0.06, -0.1), 38.082989, 0.0531786839, id="vy87-eq72-age-varying"),
    ],
)
def test_h_lambda(onset, years, elasticity):
    model = ms.debilitation(ff.Gompertz(0.001, 0.1), ff.Gompertz(0.002, 0.1), onset)
    assert total(model) == close(years)
    assert ms.h_lambda(model).loc["healthy->debilitated", "h_lambda"] == close(elasticity)


def test_vy87_smoking_e():
    assert total(ms.smoking(), **PAPER) == close(61.478413)


def test_vy87_smoking_shares():
    forecast = ff.assess(ms.smoking(), times=[20, 40, 60], **PAPER)
    assert shares(forecast, "smoker") == close([0.32704785, 0.224043451, 0.0583827389])


@pytest.mark.parametrize("name", SMOKING, ids=lambda name: f"vy87-smoking-{name}")
def test_smoking_gains(name):
    intervention, gain, _ = SMOKING[name]
    assert total(ms.smoking(), intervention, "gain", **PAPER) == close(gain)


def test_vy87_smoking_continuous():
    model = ms.smoking()
    assert total(model) == close(61.9284627)
    forecast = ff.assess(model, times=[20, 40, 60])
    assert shares(forecast, "smoker") == close([0.345936289, 0.241988839, 0.0647554553])
    for intervention, _, gain in SMOKING.values():
        assert total(model, intervention, "gain") == close(gain)


def test_vy87_eq76():
    assert total(ms.smoking(), ff.HazardRatio(10)) == close(38.6682397)


@pytest.mark.parametrize(
    ("source", "target", "ages", "rates"),
    [
        pytest.param(
            "smoker",
            "quitter",
            [0, 40, 60],
            [0.02, 0.0990606485, 0.220463528],
            id="vy87-quit-rates",
        ),
        pytest.param("non-smoker", "smoker", [0, 10], [0.06, 0.0220727665], id="vy87-start-rates"),
        pytest.param(
            "quitter",
            "smoker",
            [0, 20, 60],
            [0.5, 0.335160023, 0.150597106],
            id="vy87-relapse-rates",
        ),
    ],
)
def test_smoking_rates(source, target, ages, rates):
    result = ms.incidence(ms.smoking(), target, among=source, ages=ages, shares=[1, 1, 1])
    assert result["incidence"].tolist() == close(rates)


def a_year_earlier():
    """The smoking model with each rate delayed, so that the scheme reads it at the year's start."""

    def delayed(x):
        return ff.Gompertz(x.rate * np.exp(-x.slope), x.slope) if isinstance(x, ff.Gompertz) else x

    model = ms.smoking()
    moves, deaths = (
        {i: {j: delayed(x) for j, x in row.items()} for i, row in table.items()}
        for table in (model.moves, model.deaths)
    )
    return replace(model, moves=moves, deaths=deaths)


def test_vy87_eq85_index():
    assert total(a_year_earlier(), **PAPER) == close(62.3665865)


def test_vy87_eq88_90():
    curves = ff.assess(a_year_earlier(), times=[1], **PAPER).curves
    assert curves["survival"].iloc[0] == pytest.approx(0.999900005, rel=1e-9)


def test_bundled_smoking_analysis_gives_the_seven_gains():
    file = analysis("smoking")
    assert file["model"] == replace(ms.smoking(), deaths=file["model"].deaths)
    summaries = [
        ff.assess(file["model"], change, **file["forecast"]).summary()
        for change in file["alternatives"].values()
    ]
    assert summaries[0].loc["baseline", "life_years"] == close(61.478413)
    gains = [summary.loc["standardized", "gain"] for summary in summaries]
    assert gains == close([gain for name, (_, gain, _) in SMOKING.items() if name != "harmless"])
