import json
import tomllib

import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure

import frailtyfit as ff
from frailtyfit.cli import main
from frailtyfit.cli.analyses import life_table, targeting
from frailtyfit.data.bundled import bundled

FILE = bundled("datasets") / "us_life_tables.csv"
TABLE = ff.LifeTable.read(FILE, year=2010, sex="female")


def analysis(name, **changes):
    settings = tomllib.loads((bundled("models") / f"{name}.toml").read_text()) | changes
    module = {"life-table": life_table, "targeting": targeting}[settings.pop("kind")]
    return module.run({k: x for k, x in settings.items() if x is not None}, FILE.parent)


def drawn(document):
    figures = document.figures
    canvases = {x.name: Figure() for x in figures}
    for figure in figures:
        figure.draw(canvases[figure.name])
    return {name: canvas.axes[0] for name, canvas in canvases.items()}


def test_the_bundled_table_has_the_official_life_expectancy():
    np.testing.assert_allclose(TABLE.life_expectancy([0, 65]), [81.0, 20.3], atol=0.05)


def test_the_life_table_analysis_sweeps_as_sensitivity_does():
    document = analysis("life-table")
    sweep = ff.sensitivity(TABLE, ff.HazardRatio(0.7), from_age=60, n_jobs=1)
    gains = sweep.query("scenario == 'standardized'")["gain"]
    np.testing.assert_allclose(document.results["sweep"]["gain"], gains, rtol=1e-7)
    np.testing.assert_allclose(drawn(document)["variances"].lines[0].get_ydata(), gains, rtol=1e-7)
    assert any("variance 0.25 among those alive at age 60" in x for x in document.reading)


@pytest.mark.parametrize("age", [None, 0])
def test_the_variance_holds_at_from_age_unless_told_otherwise(age):
    document = analysis("life-table", frailty="inverse-gaussian", variance_age=age, variances=[1])
    model = ff.table_model(TABLE, ff.InverseGaussian(0.25), age=60 if age is None else age)
    expected = ff.assess(model, ff.HazardRatio(0.7), from_age=60).summary()["gain"]
    np.testing.assert_allclose(document.results["summary"]["gain"], expected, rtol=1e-7)


def test_a_trials_ratio_is_converted_for_each_variance():
    partial = {"type": "Coverage", "share": 0.5, "of": {"type": "HazardRatio", "ratio": 0.7}}
    document = analysis("life-table", population_ratio_over=20, variances=[2], intervention=partial)
    for variance, row in document.results["sweep"].iterrows():
        model = ff.table_model(TABLE, ff.Gamma(variance))
        ratio = ff.targeting.individual_ratio(model, 0.7, from_age=60, over=20)
        gain = ff.assess(model, ratio.coverage(0.5), from_age=60).summary()["gain"]["standardized"]
        np.testing.assert_allclose(row[["individual_ratio", "gain"]], [ratio.ratio, gain], 1e-7)


def test_the_assess_command_prints_the_numbers():
    flags = "--year 2010 --sex female --variance 0.25 --hazard-ratio 0.7 --from-age 60 --json"
    result = CliRunner().invoke(main, ["assess", str(FILE), *flags.split()])
    assert result.exit_code == 0, result.stderr
    rows = {row["scenario"]: row for row in json.loads(result.stdout)["summary"]}
    assert rows["baseline"]["life_years"] == pytest.approx(TABLE.life_expectancy(60))
    usual, right = rows["traditional"], rows["standardized"]
    assert usual["overstatement"] == pytest.approx(usual["gain"] - right["gain"])


def test_the_targeting_analysis_reproduces_the_paper_and_draws_it():
    document = analysis("targeting")
    ranking = document.results["ranking"]
    assert ranking.xs(("shrink", "all"))["elasticity"] == pytest.approx(0.107762006, rel=1e-6)
    bars = sorted(drawn(document)["targets"].patches, key=lambda bar: bar.get_y())
    np.testing.assert_allclose([x.get_width() for x in bars], 365.25 * ranking["exact_gain"])


def test_targeting_takes_a_table():
    table = {"file": FILE.name, "year": 2010, "sex": "female"}
    rescue = {"delta": 0.5, "rescued": {"type": "Exponential", "rate": 0.25}}
    document = analysis("targeting", model=None, table=table, variance=1, second_chance=rescue)
    whole = document.results["ranking"].xs(("all", "all"))
    assert whole["pooled_entropy"] == pytest.approx(
        ff.targeting.entropy(TABLE)["elasticity"]["all"]
    )
    assert document.results["second_chance"].loc[1, "exact_gain"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("life-table", {"variance": None}, "give the variance"),
        ("life-table", {"varience": 1}, "Did you mean 'variance'"),
        ("life-table", {"frailty": "none"}, "no variance"),
        ("life-table", {"frailty": "discrete"}, "Choose from 'gamma'"),
        ("life-table", {"variance_age": 70}, "later than from_age"),
        ("life-table", {"horizon": 10}, "horizon must be later"),
        ("life-table", {"table": {}}, "either file or dataset"),
        ("life-table", {"intervention": None, "population_ratio_over": 5}, "needs a hazard ratio"),
        ("targeting", {"model": None}, "either a .model. or a .table."),
        ("targeting", {"variance": 1}, "variance is for a .table."),
    ],
)
def test_bad_settings(name, changes, message):
    with pytest.raises(ff.InputError, match=message):
        analysis(name, **changes)
