from pathlib import Path

import pandas as pd
import pytest

import frailtyfit as ff
from frailtyfit.cli import model_file
from frailtyfit.cli.analyses import fit_and_forecast
from frailtyfit.cli.described import model_of

FIXED = '[model]\ntype = "Frailty"\nbaseline = { type = "Exponential", rate = 0.1 }\n'
FREE = '[model]\ntype = "Frailty"\nbaseline = "exponential"\n'
DATA = '[data]\ndataset = "kidney"\ntime = "time"\n'


def analyse(name, **changes):
    file = model_file.read(model_file.locate(name))
    return fit_and_forecast.run(file.settings | changes, file.folder)


def test_compliance_prints_and_plots(command):
    result = command("run compliance --output out/deep")
    assert "7.42" in result.stdout and "overstates the gain by 1.42 years" in result.stdout
    assert max(map(len, result.stdout.splitlines())) <= 100
    for name in ("compliance.html", "compliance-forecast.png", "compliance-risk-mix.png"):
        assert str(Path("out/deep", name).absolute()) in result.stderr
        assert Path("out/deep", name).read_bytes().startswith((b"\x89PNG", b"<!DOCTYPE html>"))


def test_hernia_is_infinite_and_gives_the_restricted_mean():
    document = analyse("hernia")
    params = document.results["fits"]["ml"]["params"]
    rate, variance = params["rate"], params["variance"]
    assert (rate, variance) == pytest.approx((0.056087, 36.212), rel=1e-4)
    mean = ((1 + variance * rate * 10) ** (1 - 1 / variance) - 1) / (rate * (variance - 1))
    years = document.results["forecast"]["summary"].loc["baseline", "life_years"]
    assert years == pytest.approx(mean, rel=1e-6)
    assert any("Life expectancy is infinite" in sentence for sentence in document.reading)


@pytest.mark.parametrize(
    ("name", "truth"),
    [("two-point", {"share[0]": 0.7}), ("gompertz-mixture", {"share[0]": 0.7, "smoker": 0.6})],
)
def test_simulated_analyses_recover_their_truth_and_say_so(name, truth):
    document = analyse(name, fit={"methods": ["ml"]}, forecast={"draws": 0})
    table = document.results["fits"]["ml"]["summary"]
    for parameter, value in truth.items():
        assert table.loc[parameter, "lower"] < value < table.loc[parameter, "upper"]
    data = next(section for section in document.sections if section.title == "Data")
    assert "simulated" in document.reading[0] and "SIMULATED" in data.parts[0]


def test_alternatives_are_compared(command):
    ratios = {"half": 0.5, "harm": 2}
    tables = [f'[alternatives.{k}]\ntype = "HazardRatio"\nratio = {x}' for k, x in ratios.items()]
    Path("a.toml").write_text(FIXED + "\n".join(tables))
    found = command("run a.toml --json").json
    assert [row["gain"] for row in found["comparison"]] == pytest.approx([10, -5], rel=1e-6)
    assert Path("a-alternatives.png").exists()


def test_paths_are_relative_to_the_file_which_may_come_from_notepad(command):
    Path("study").mkdir()
    Path("study/people.csv").write_text("t;e\n1,5;yes\n2,5;no\n")
    text = f'{FREE}[data]\nfile = "people.csv"\ntime = "t"\nevent = "e"\n'
    Path("study/a.toml").write_text(text, encoding="utf-16")
    found = command("run study/a.toml --json --save a.fit").json
    assert found["fits"]["ml"]["params"]["rate"] == pytest.approx(0.25)
    assert ff.load("a.fit").params["rate"] == pytest.approx(0.25)
    assert "an input file" in command("run study/a.toml --save study/people.csv", status=2).stderr


def test_another_family_is_fitted_and_forecast(command):
    counts = {"from": "well", "to": "dead", "count": [5], "exposure": 100}
    pd.DataFrame(counts).to_csv("c.csv", index=False)
    Path("a.toml").write_text(
        '[data]\ntype = "Transitions"\nfile = "c.csv"\nlayout = "exposures"\n'
        '[model]\ntype = "MultiState"\nmoves = {}\ndeaths = { well = { dead = "estimate" } }\n'
        "[forecast]\ndraws = 0\n"
    )
    found = command("run a.toml --json").json
    assert found["forecast"]["summary"][0]["life_years"] == pytest.approx(20, rel=1e-5)


def test_short_forms_of_a_model(tmp_path):
    table = {"type": "mixture", "components": ["weibull"] * 3, "shares": [0.2, *["estimate"] * 2]}
    assert model_of(table, "", tmp_path) == ff.Mixture([ff.Weibull()] * 3, [0.2, None, None])
    (tmp_path / "t.csv").write_text("age,mx\n0,0.01\n1,0.01\n")
    table = {"type": "Frailty", "baseline": "Weibull", "law": "none", "formula": "estimate"}
    model = model_of(table | {"background": {"file": "t.csv"}}, "", tmp_path)
    assert (model.law, model.formula) == (None, "estimate")
    assert model.background.life_expectancy(0) == pytest.approx(100)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f'titel = "a"\n{FIXED}', "Did you mean 'title'"),
        (f"{FIXED}[forecast]\nhorizn = 3", "Did you mean 'horizon'"),
        (f'{FIXED}[forecast]\nhorizon = "3"', "forecast.horizon should be a number"),
        (f"{FIXED}[forecast]\nintervention = 3", "no key 'intervention'"),
        (f'{FREE}{DATA}evnt = "status"', "Did you mean 'event'"),
        (f"{FREE}{DATA}event = 3", "data.event should be a string"),
        (f'{FREE}[data]\ndataset = "kidney"', "data.time is required"),
        (f'{FREE}{DATA}file = "a.csv"', "exactly one"),
        (f'{FREE}{DATA}[fit]\nmethods = ["mle"]', "'ml' or 'bayes'"),
        (f"{FIXED}[fit]\ndraws = 10", "needs a [data]"),
        (FREE, "add a [data] table"),
        ('[model]\ntype = "Weibull"', 'type = "Frailty"'),
        (f"{FIXED}[[intervention]]\nratio = 0.5", 'type = "HazardRatio"'),
        (f"{FIXED}coefficients = 'abc'", "In [model]"),
        ('kind = "rues"', "Did you mean 'ruses'"),
        ("title = ", "not valid TOML"),
        pytest.param("#" * (2**20 + 1), "1 MiB", id="large"),
        pytest.param("a = " + "[" * 20 + "]" * 20, "nested", id="deep"),
        pytest.param("a = " + "[" * 9999 + "]" * 9999, "nested", id="deeper"),
        pytest.param("a" + ".a" * 300_000 + " = 1", "nested", id="dotted"),
    ],
)
def test_a_faulty_file_is_refused(command, text, message):
    Path("a.toml").write_text(text)
    assert message in command("run a.toml", status=2).stderr


@pytest.mark.parametrize(
    "model",
    [
        f"{FREE}formula = \"I(open('ran', 'w').write('x'))\"\n",
        "[model]\ntype = 'pathlib.Path'\n",
    ],
)
def test_nothing_in_a_file_is_run(command, model):
    Path("a.toml").write_text(model + DATA)
    command("run a.toml", status=2)
    assert [path.name for path in Path().iterdir()] == ["a.toml"]


def test_list(command):
    found = command("list --json").json
    assert {"kidney", "hernia", "compliance", "two-point", "gompertz-mixture"} <= {
        *found["analyses"]
    }
    assert all(found["analyses"].values()) and "veteran" in found["datasets"]
    assert max(map(len, command("list").stdout.splitlines())) <= 100
    assert 'dataset = "hernia"' in command("list hernia").stdout
    assert "Did you mean 'kidney'" in command("run kidny", status=2).stderr


@pytest.mark.sampling
def test_kidney_does_both_fits_and_the_forecast(command):
    found = command("run kidney --json").json
    assert found["fits"]["ml"]["log_likelihood"] == pytest.approx(-332.18782, abs=1e-5)
    assert found["fits"]["bayes"]["params"]["C(sex)[T.2]"] == pytest.approx(-1.91, abs=0.15)
    gains = {row["scenario"]: row["gain"] for row in found["forecast"]["summary"]}
    assert 0 < gains["standardized"] < gains["traditional"]
    assert len(list(Path().glob("kidney-*.png"))) == 5
