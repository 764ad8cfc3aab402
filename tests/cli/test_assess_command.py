import csv
import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import frailtyfit as ff
from frailtyfit.cli.outputs import to_json, write_csv

HALF = ff.HazardRatio(0.5)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    cohort = ff.Cohort(ff.load_dataset("kidney"), time="time", event="status", cluster="id")
    path = tmp_path_factory.mktemp("fits") / "kidney.csv"  # it is known by content, not by name
    ff.fit(ff.Frailty(ff.Weibull(), ff.Gamma(), "C(sex)"), cohort).save(path)
    return path


def summary(result):
    return pd.DataFrame(result.json["summary"]).set_index("scenario").astype(float)


@pytest.mark.parametrize(
    ("flags", "intervention"),
    [
        ("--hazard-ratio 0.5 --interval 0.3,0.8", ff.HazardRatio(0.5, interval=(0.3, 0.8))),
        ("--set sex=2 --hazard-ratio 0.5", HALF + ff.SetCovariate("sex", 2)),
        (
            "--hazard-ratio 0.5 --window 20,inf --waning 50 --waning-after 9 --coverage 0.6",
            HALF.window(20).waning(50, 9).coverage(0.6),
        ),
    ],
)
def test_flags_give_the_librarys_forecast(command, saved, flags, intervention):
    text = f"assess --json --horizon 200 --from-age 10 --times 50,90 --draws 20 --seed 2 {flags}"
    options = {"horizon": 200, "from_age": 10, "times": [50, 90], "draws": 20, "seed": 2}
    expected = ff.assess(ff.load(saved), intervention, **options).summary()
    pd.testing.assert_frame_equal(summary(command(text, saved)), pd.DataFrame(expected))


def test_a_fixed_model_with_its_own_intervention_or_another(command):
    years = summary(command("assess compliance --json"))["life_years"]
    assert years.tolist()[:3] == pytest.approx([3, 6, 7.424152], rel=1e-6)
    years = summary(command("assess compliance --hazard-ratio 1,0.2 --json"))["life_years"]
    assert years["standardized"] == pytest.approx(5, rel=1e-6)


def test_an_infinite_life_expectancy_is_said_and_is_strict_json(command):
    law = 'law = { type = "Gamma", variance = 2 }'
    Path("m").write_text(f'[model]\ntype="Frailty"\nbaseline={{type="Exponential", rate=1}}\n{law}')
    result = command("assess m --hazard-ratio 0.5 --json")
    assert result.json["summary"][0]["life_years"] == "Infinity"
    assert result.json["summary"][1]["gain"] is None
    assert "infinite" in result.stderr


def test_a_life_table(command):
    pd.DataFrame({"age": range(60, 111), "mx": 0.1}).to_csv("t.fit", index=False)
    result = command("assess t.fit --variance 0.25 --hazard-ratio 0.5 --from-age 60 --json")
    # With a constant pooled hazard m, halving gives S = (1/2 + exp(variance m t) / 2)^(-4).
    expected = 16 * (math.log(2) - 1 / 2 - 1 / 8 - 1 / 24) / (0.25 * 0.1)
    years = summary(result)["life_years"]
    assert years[["baseline", "standardized", "traditional"]].tolist() == pytest.approx(
        [10, expected, 20], rel=1e-5
    )


def test_a_bundled_life_table(command):
    flags = "--year 2010 --sex female --variance 0.25 --hazard-ratio 0.7 --from-age 60 --json"
    years = summary(command(f"assess us_life_tables {flags}"))["life_years"]
    table = ff.LifeTable.read(ff.load_dataset("us_life_tables"), year=2010, sex="female")
    assert years["baseline"] == pytest.approx(table.life_expectancy(60), rel=1e-5)


def test_files_are_written(command, saved):
    outputs = "--export-curves c.csv --export-draws d.csv --report r.html"
    command(f"assess --hazard-ratio 0.5 --horizon 90 --times 30 --draws 10 {outputs}", saved)
    assert pd.read_csv("c.csv")["time"].tolist() == [30] * 4
    assert pd.read_csv("d.csv").groupby("scenario").size().tolist() == [10] * 4
    page = Path("r.html").read_text()
    assert (
        "Log-likelihood" in page and "overstates the gain" in page and "simple assessment" in page
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--hazard-ratio half", "takes a number"),
        ("--hazard-ratio -1", "at least 0"),
        ("--coverage 0.5", "needs an intervention"),
        ("--interval 1,2", "goes with --hazard-ratio"),
        ("--variance 1", "is for a life table"),
        ("--times 1;2", "separated by commas"),
        ("--from-age 9 --horizon 5", "--from-age"),
    ],
)
def test_bad_flags(command, saved, flags, message):
    assert message in command(f"assess {flags}", saved, status=2).stderr


def test_bad_sources(command, saved):
    Path("cut.fit").write_bytes(saved.read_bytes()[:900])
    Path("noise").write_bytes(bytes(range(256)))
    cases = {"cut.fit": "damaged", "noise": "not a saved fit", "x": "no file", "kidney": "--save"}
    for name, message in cases.items():
        assert message in command(f"assess {name}", status=2).stderr


def test_text_stays_text_in_csv(tmp_path):
    table = pd.DataFrame({"=A1": [-1.5, 2], "label": ["@SUM(1)", " -2+3"], "plain": ["a", "b"]})
    write_csv(tmp_path / "a.csv", table)
    rows = list(csv.reader((tmp_path / "a.csv").read_text().splitlines()))
    assert rows == [["'=A1", "label", "plain"], ["-1.5", "'@SUM(1)", "a"], ["2.0", "' -2+3", "b"]]


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.lists(st.floats()))
def test_json_keeps_every_number(numbers):
    text = to_json({"x": np.array(numbers)})
    back = json.loads(text, parse_constant=pytest.fail)["x"]
    np.testing.assert_array_equal([math.nan if x is None else float(x) for x in back], numbers)


def test_alternatives_are_not_passed_over(command):
    assert "frailtyfit run" in command("assess smoking", status=2).stderr
    assert "standardized" in command("assess smoking --hazard-ratio 0.5").stdout
