"""Correlated gamma frailty, as flags and in a model file."""

from pathlib import Path

import pandas as pd

import frailtyfit as ff
from tests.twins import twins

FIT = "fit twins.csv --time time --event event --cluster pair --no-check"
MODEL_FILE = """
[data]
file = "twins.csv"
time = "time"
event = "event"
cluster = "pair"

[model]
type = "Frailty"
baseline = "Weibull"
law = { type = "CorrelatedGamma", by = "zyg", structure = "AE", monozygotic = 1 }
"""


def test_flags_and_model_files_give_the_fit_of_the_library(command):
    table = twins(100, 2).assign(zyg=lambda rows: 1 + (rows["zygosity"] == "dz"))
    table.to_csv("twins.csv", index=False)
    law = ff.CorrelatedGamma(by="zygosity", structure="AE")
    cohort = ff.Cohort(table, time="time", event="event", cluster="pair")
    expected = ff.fit(ff.Frailty(ff.Weibull(), law), cohort).params
    flags = f"{FIT} --frailty correlated-gamma --correlation-by zyg --structure AE"
    assert "--monozygotic" in command(flags, status=2).stderr
    shown = " ".join(command(f"{flags} --monozygotic 1 --save a.fit").stdout.split())
    assert "lean heavily on the baseline" in shown and "zyg = 1 as monozygotic" in shown
    assert "related, but not equal" in shown
    Path("twins.toml").write_text(MODEL_FILE)
    command("run twins.toml --save b.fit --no-check")
    for name in ("a.fit", "b.fit"):
        pd.testing.assert_series_equal(ff.load(name).params, expected, rtol=1e-6)
    assert "correlated-gamma" in command(f"{FIT} --correlation-by zyg", status=2).stderr
