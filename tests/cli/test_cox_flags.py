"""Efron's rule and several strata columns, as flags and in a model file."""

from pathlib import Path

import pandas as pd

import frailtyfit as ff

VETERAN = "fit veteran --time time --event status --formula karno --baseline cox --frailty none"
MODEL_FILE = """
[data]
dataset = "veteran"
time = "time"
event = "status"
strata = ["trt", "prior"]

[model]
type = "Frailty"
baseline = { type = "Cox", ties = "efron" }
formula = "karno"
"""


def test_flags_and_model_files_give_the_fit_of_the_library(command):
    cohort = ff.Cohort(
        ff.load_dataset("veteran"), time="time", event="status", strata=["trt", "prior"]
    )
    expected = ff.fit(ff.Frailty(ff.Cox(ties="efron"), None, "karno"), cohort).params
    shown = command(f"{VETERAN} --ties efron --strata trt --strata prior --save a.fit").stdout
    shown = " ".join(shown.split())
    assert "rule of Efron" in shown and "(trt, prior)\u201d for the stratum" in shown
    Path("cox.toml").write_text(MODEL_FILE)
    command("run cox.toml --save b.fit --no-check")
    for name in ("a.fit", "b.fit"):
        pd.testing.assert_series_equal(ff.load(name).params, expected)
    command("assess a.fit --hazard-ratio 0.5 --horizon 90 --target trt=2 --draws 0 --no-check")


def test_messages_name_the_flag(command):
    table = ff.load_dataset("veteran")
    table.assign(time=table["time"] // 100 + 1).to_csv("coarse.csv")
    assert (
        "--ties efron" in command(f"{VETERAN} --no-check".replace("veteran", "coarse.csv")).stderr
    )
    assert "--baseline cox" in command("fit veteran --time time --ties efron", status=2).stderr
