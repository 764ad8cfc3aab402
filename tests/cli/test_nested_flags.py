"""Nested frailty as flags and in a model file."""

from pathlib import Path

import pandas as pd

import frailtyfit as ff
from tests.nested_cases import cgd_fit

CGD = "fit cgd --time tstop --start tstart --event status --formula treat --no-check"
BOTH = f"{CGD} --cluster center --cluster id"
MODEL_FILE = """
[data]
dataset = "cgd"
time = "tstop"
start = "tstart"
event = "status"
cluster = ["center", "id"]

[model]
type = "Frailty"
baseline = "Weibull"
law = { type = "Nested", outer = { type = "LogNormalFrailty" }, inner = { type = "Gamma" } }
formula = "treat"
"""


def test_flags_and_model_files_give_the_fit_of_the_library(command):
    expected = cgd_fit(ff.Nested(ff.LogNormalFrailty(), ff.Gamma())).params
    shown = command(f"{BOTH} --frailty nested --outer log-normal --save a.fit").stdout
    words = " ".join(shown.split())
    assert (
        "shared within each \u201ccenter\u201d" in words
        and "V belongs to each \u201cid\u201d" in words
    )
    assert "inner frailty, that of each \u201cid\u201d, is 0.8" in words
    Path("nested.toml").write_text(MODEL_FILE)
    command("run nested.toml --save b.fit --no-check")
    for name in ("a.fit", "b.fit"):
        pd.testing.assert_series_equal(ff.load(name).params, expected)


def test_messages_name_the_choices(command):
    assert "Nested(" in command(BOTH, status=2).stderr
    assert "--frailty nested" in command(f"{CGD} --inner gamma", status=2).stderr
