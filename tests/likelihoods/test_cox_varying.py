"""Cox effects that vary with time, against R's survival 3.5-3 and follow-up split by hand."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff
from frailtyfit.likelihoods.binding import bind
from frailtyfit.likelihoods.survival import cox_ratios

EFRON = ff.Cox(ties="efron")
# The data, formula and varying; then the log-likelihood, estimates and errors.
ANSWERS = [
    (
        "veteran",
        "trt + karno + age",
        {"karno": "log"},
        -478.85128726,
        [0.04371974, -0.08390878, -0.00396197, 0.01330517],
        [0.19236436, 0.01734940, 0.00916748, 0.00436238],
    ),
    (
        "veteran",
        "trt + karno + age",
        {"karno": [90]},
        -474.19092864,
        [-0.00544149, -0.04983701, -0.00555355, 0.05048782],
        [0.19176289, 0.00640543, 0.00920229, 0.01172852],
    ),
    (
        "veteran",
        "trt + age + offset(-0.03 * karno)",
        None,
        -484.23892993,
        [0.16703477, -0.00216991],
        [0.18325104, 0.00905619],
    ),
    (
        "kidney",
        "age + C(sex)",
        {"sex": [30]},
        -179.79516128,
        [0.10479060, 0.00640613, -1.76098652, 1.72537419],
        [0.24798851, 0.00983969, 0.46737162, 0.85893777],
    ),
    (
        "kidney",
        "C(sex) + offset(0.02 * age)",
        None,
        -182.3730498,
        [0.48787898, -1.69453886],
        [0.25034400, 0.52248210],
    ),
]


@pytest.mark.parametrize(("name", "formula", "varying", "height", "estimates", "errors"), ANSWERS)
def test_reference_answers(name, formula, varying, height, estimates, errors):
    law, cluster = (ff.Gamma(), "id") if name == "kidney" else (None, None)
    cohort = ff.Cohort(ff.load_dataset(name), time="time", event="status", cluster=cluster)
    fit = ff.fit(ff.Frailty(EFRON, law, formula, varying=varying), cohort)
    assert fit.log_likelihood == pytest.approx(height, abs=1e-6)
    np.testing.assert_allclose(fit.params, estimates, rtol=1e-5)
    np.testing.assert_allclose(fit.se, errors, rtol=1e-3)


def people(size, decimals):
    """Simulated: the effect of x grows steeply with log time."""
    rng, family = np.random.default_rng(0), np.arange(size) // 4
    x, z = rng.uniform(0, 4, size), rng.integers(0, 2, size)
    life = (rng.exponential(size=size) / rng.gamma(2, 0.5, size)[family]) ** (1 / (0.6 + x))
    entry = np.round(life * rng.uniform(size=size) * (rng.random(size) < 0.3), 1)
    table = {
        "entry": entry,
        "time": np.maximum(life.round(decimals), entry + 10.0**-decimals).round(decimals),
    }
    table |= {
        "x": x,
        "z": z,
        "event": rng.random(size) < 0.8,
        "cause": rng.choice(["a", "b"], size),
    }
    return pd.DataFrame(table | {"family": family, "site": family % 2, "id": range(size)})


@pytest.mark.parametrize(
    ("baseline", "law", "roles"),
    [
        (EFRON, ff.Gamma(), {"strata": "site"}),
        (ff.Cox(), ff.InverseGaussian(), {}),
        ({"a": EFRON, "b": EFRON}, None, {"cause": "cause"}),
    ],
)
def test_it_equals_follow_up_split_at_every_event(baseline, law, roles):
    table = people(120, 2)
    ends = np.unique(table["time"])
    cuts = pd.DataFrame({"open": np.append(0, ends[:-1]), "t": ends})
    split = table.merge(cuts, how="cross").query("entry < t <= time")
    split = split.assign(
        open=split[["open", "entry"]].max(axis=1),
        event=split["event"] & (split["t"] == split["time"]),
    )
    roles = roles | {"event": "event", "id": "id", "cluster": "family"}
    by_hand = "x + z + I(x * log(u)) + I(z * (u > 0.8)) + I(z * (u > 1.2))"
    expected = ff.fit(
        ff.Frailty(baseline, law, by_hand),
        ff.Cohort(split.assign(u=split["t"]), time="t", start="open", **roles),
    )
    model = ff.Frailty(baseline, law, "x + z", varying={"x": "log", "z": [0.8, 1.2]})
    fit = ff.fit(model, ff.Cohort(table, time="time", start="entry", **roles))
    assert fit.converged and fit.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-7)
    for name in ("params", "se"):
        np.testing.assert_allclose(*(np.sort(getattr(x, name)) for x in (fit, expected)), rtol=1e-4)
    ours, theirs = (ff.residuals(x, conditional=True)["cox_snell"] for x in (fit, expected))
    np.testing.assert_allclose(ours, theirs.groupby(split["id"]).sum(), rtol=1e-4, atol=1e-9)


def test_memory_grows_with_the_rows_alone(monkeypatch):
    model = ff.Frailty(EFRON, None, "x + z", varying={"x": "log"})
    source = bind(model, ff.Cohort(people(5000, 7), time="time", event="event"))
    theta = np.array([0.3, 0.0, 0.6])
    kept = source.evaluate(theta)
    monkeypatch.setattr(cox_ratios, "KEPT_RATIOS", 0)
    tracemalloc.start()
    repeated, peak = source.evaluate(theta), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1000 * 5000  # a table of rows by events would take 32,000 bytes a row
    np.testing.assert_array_equal(repeated.hessian, kept.hessian)
