"""`aft`, `shape_formula` and `varying` on the command line, in model files and in saved fits."""

from pathlib import Path

import pytest

import frailtyfit as ff

KIDNEY = "fit kidney --time time --event status --cluster id --formula age+sex --no-check"


def test_an_accelerated_fit_is_not_reported_as_hazard_ratios(command):
    printed = command(f"{KIDNEY} --baseline log-normal --aft").stdout
    assert "-331.54" in printed
    assert "h(t * exp(-x'b))" in printed
    assert "hazard ratio" not in printed.lower().replace("_", " ")


def test_the_flags_describe_the_same_models_as_python(command):
    command(f"{KIDNEY} --shape-formula sex --varying sex=30,100 --save a.fit")
    expected = ff.Frailty(
        ff.Weibull(), ff.Gamma(), "age+sex", shape_formula="sex", varying={"sex": [30, 100]}
    )
    assert ff.load("a.fit").model == expected
    assert "twice" in command(f"{KIDNEY} --varying sex=30 --varying sex=90", status=2).output
    assert "--aft describes one model" in command(f"{KIDNEY} --average --aft", status=2).output


def test_a_model_file_may_vary_a_column_called_type(command):
    table = ff.load_dataset("kidney").rename(columns={"sex": "type"})
    table.to_csv("people.csv", index=False)
    Path("study.toml").write_text(
        '[data]\nfile = "people.csv"\ntime = "time"\nevent = "status"\n'
        '[model]\ntype = "Frailty"\nbaseline = "weibull"\nformula = "type"\n'
        'varying = { type = "log" }\n'
    )
    found = command("run study.toml --json").json["fits"]["ml"]["params"]
    model = ff.Frailty(ff.Weibull(), None, "type", varying={"type": "log"})
    ff.fit(model, ff.Cohort(table, time="time", event="status")).save("a.fit")
    assert found == pytest.approx(ff.load("a.fit").params.to_dict())
