"""The flags and keys that say what the data mean, and what a forecast is of."""

import inspect
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff
from frailtyfit.cli import commands, sources
from frailtyfit.cli.terms import Terms

TRIAL = "fit colon --time time --event status --formula rx --frailty none --time-unit days"
ARMS = "--where etype=2 --where rx=Obs --where rx=Lev+5FU"
TREAT = ff.SetCovariate("rx", "Lev+5FU", against="Obs")
FIXED = """
[model]
type = "Frailty"
baseline = { type = "Exponential", rate = 0.5 }
formula = "drug"
coefficients = { drug = -0.6931471805599453 }
"""


def summary(result):
    return pd.DataFrame(result.json["summary"]).set_index("scenario")


@pytest.fixture
def trial(command):
    result = command(f"{TRIAL} {ARMS} --save a.fit")
    assert "etype is 2 and rx is Obs or Lev+5FU" in " ".join(result.stdout.split())
    return ff.load("a.fit")


def test_every_argument_of_a_cohort_and_of_assess_has_a_flag():
    readers = [ff.Cohort, ff.Cohort.from_intervals, ff.Cohort.from_exposures]
    names = {name for reader in readers for name in sources.keywords(reader)}
    assert names <= commands.terms_of(commands.fit).flags.keys()
    parameters = inspect.signature(ff.assess).parameters.values()
    names = {x.name for x in parameters if x.kind is x.KEYWORD_ONLY} - {"outcomes"}
    assert names <= commands.terms_of(commands.assess).flags.keys()


@pytest.mark.parametrize(
    ("python", "flags"),
    [
        ('Give truncation="person" or id=.', "Give --truncation person or --id."),
        ('as in where={"PARAMCD": "OS"}.', "as in --where PARAMCD=OS."),
        ("as in path={'x': [(0, 1), (3, 0)]}", "as in --path x=0:1,3:0"),
        ("as in path={'x': [(time, value), ...]},", "as in --path x=TIME:VALUE,...,"),
        ("SetCovariate('arm', 'a b', against=0).", '--set "arm=a b" --against 0.'),
        ('target={"arm": 0, "age": 80}', "--target arm=0,age=80"),
        ("Use Spline(), or sample().", "Use --baseline spline, or --bayes."),
        ("Frailty(Cox(), Discrete(2))", "--baseline cox --frailty discrete"),
        ("the person's day_first=False isn't it", "the person's --month-first isn't it"),
        ("Column 'a id=3', stratum sex=f, C(x, levels=[1])", None),
    ],
)
def test_python_in_a_message_becomes_flags(python, flags):
    assert commands.terms_of(commands.fit, commands.assess)(python) == (flags or python)


def test_python_in_a_message_becomes_toml():
    assert Terms()("path={'x': [(0, 1)]}") == 'path={ "x" = [[0, 1]] }'


def test_the_advice_on_a_half_treated_cohort_can_be_typed(command, trial):
    assert trial.n == 315 + 304
    text = "assess a.fit --horizon 1000 --draws 0"
    warned = command(f"{text} --set rx=Lev+5FU")
    advice = "--set rx=Lev+5FU --against Obs"
    assert advice in warned.stderr and advice in " ".join(
        warned.stdout.split("\nForecast\n")[0].split()
    )
    assert "Days free of the event" in warned.stdout and "year" not in warned.stdout
    expected = ff.assess(trial, TREAT, horizon=1000, draws=0).summary()["gain"]["standardized"]
    for flags in (advice, "--set rx=Lev+5FU --against rx=Obs", "--set rx=Lev+5FU --target rx=Obs"):
        result = command(f"{text} --json {flags}")
        assert summary(result)["gain"]["standardized"] == pytest.approx(expected)
        assert result.json["warnings"] == [] and result.json["time_unit"] == "days"


def test_a_yearly_discount_on_a_clock_in_days(command):
    Path("m.toml").write_text(
        '[model]\ntype = "Frailty"\nbaseline = {type="Exponential", rate=1e-3}'
    )
    text = "assess m.toml --time-unit days --quality 0.8 --cost 100 --discount 0.035 --json"
    assert "--per year" in command(text).stderr
    row = summary(command(f"{text} --per year")).loc["baseline"]
    years = 1 / (0.36525 + np.log(1.035))
    assert row[["life_years", "qalys", "cost"]].tolist() == pytest.approx(
        [1000, 0.8 * years, 100 * years]
    )


def test_a_path_as_a_flag_and_as_a_key(command):
    lived = (1 - np.exp(-0.75)) / 0.25 + np.exp(-0.75) / 0.5
    Path("m.toml").write_text(FIXED)
    result = command("assess m.toml --json --path drug=0:1,3:0")
    assert summary(result)["life_years"]["baseline"] == pytest.approx(lived)
    Path("m.toml").write_text(
        f'time_unit = "weeks"\n{FIXED}[forecast]\npath = {{ drug = [[0, 1], [3, 0]] }}'
    )
    result = command("assess m.toml --json")
    assert summary(result)["life_years"]["baseline"] == pytest.approx(lived)
    assert result.json["time_unit"] == "weeks"


def test_where_narrows_a_target_a_life_table_and_a_model_files_data(command):
    Path("m.toml").write_text(FIXED)
    Path("t.csv").write_text("drug,site\n0,a\n1,b\n")
    result = command("assess m.toml --json --target t.csv --where site=b")
    assert summary(result)["life_years"]["baseline"] == pytest.approx(4)
    Path("l.csv").write_text("age,mx,region\n0,0.1,a\n1,0.1,a\n0,0.2,b\n1,0.2,b\n")
    result = command("assess l.csv --json --variance 0 --where region=b")
    assert summary(result)["life_years"]["baseline"] == pytest.approx(5)
    Path("d.toml").write_text(
        'time_unit = "days"\n[data]\ndataset = "colon"\ntime = "time"\nevent = "status"\n'
        'where = { etype = 2 }\n[model]\ntype = "Frailty"\nbaseline = "Exponential"'
    )
    assert command("run d.toml --json --where rx=Obs --save d.fit").json["fits"]["ml"]["n"] == 315
    assert ff.load("d.fit").data.time_unit == "days"


def test_id_and_truncation_reach_the_cohort(command):
    command("fit cgd --time tstop --start tstart --event status --id id --save a.fit")
    assert ff.load("a.fit").data.person.max() == 127
    rng = np.random.default_rng(0)
    entry = rng.uniform(0.02, 0.1, 200)
    time = entry + rng.exponential(size=200) / np.repeat(rng.gamma(2, 0.5, 10), 20)
    pd.DataFrame({"t": time, "e": entry, "c": np.arange(200) // 20}).to_csv("c.csv")
    text = "fit c.csv --time t --entry e --cluster c --baseline exponential --save a.fit"
    assert "--truncation person" in command(text).stderr
    assert "--truncation person" in command("assess a.fit --horizon 5 --draws 0").stderr
    assert "truncation" not in command(f"{text} --truncation person").stderr
    assert ff.load("a.fit").data.truncation == "person"


@pytest.mark.parametrize(("shares", "years"), [("ill", 1), ("well=0.25,ill=0.75", 1.75)])
def test_a_starting_mix_of_states(command, shares, years):
    Path("m.toml").write_text(
        '[model]\ntype = "MultiState"\nmoves.well.ill = 0.1\ndeaths = { well = 0.175, ill = 1 }'
    )
    result = command(f"assess m.toml --json --shares {shares}")
    assert summary(result)["life_years"]["baseline"] == pytest.approx(years)


def test_the_start_of_risk_dynamics(command):
    path = Path(__file__).parents[1] / "fixtures" / "format-1" / "dynamics.fit"
    result = ff.load(path)
    age = float(result.data._age.min())
    found = command(f"assess --json --draws 0 --horizon {age + 5} --start-age {age}", path)
    assert found.json["from_age"] == age
    assert "no stratum 'f'" in command("assess --stratum f", path, status=2).stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--against 0", "goes with --set"),
        ("--set drug=1 --against dose=0", "must name a column of --set"),
        ("--path drug=1", "a time and a value"),
        ("--path drug=0:1 --path drug=3:0", "given twice"),
        ("--per year", "goes with --quality or --cost"),
        ("--target drug=1 --quality 1 --per year", "--time-unit days"),
        ("--where drug=1", "give it to `frailtyfit fit`"),
        ("--target drug=1,x", "takes a file, or pairs"),
    ],
)
def test_bad_flags(command, flags, message):
    Path("m.toml").write_text(FIXED)
    assert message in command(f"assess m.toml {flags}", status=2).stderr


def test_a_model_file_cannot_name_two_clocks(command):
    Path("m.toml").write_text(
        'time_unit = "years"\n[data]\ndataset = "kidney"\ntime = "time"\ntime_unit = "days"\n'
        '[model]\ntype = "Frailty"\nbaseline = "Exponential"'
    )
    assert "converts nothing" in command("run m.toml", status=2).stderr
