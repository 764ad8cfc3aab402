"""The answer does not depend on how the data are written down.

Each study is analysed as it stands and again under every respelling. Estimates, intervals,
predictions and forecasts must agree. A new feature belongs among the `STUDIES`.
"""

import functools
import re
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff

pytestmark = pytest.mark.filterwarnings("ignore::frailtyfit.FrailtyfitWarning")

DAYS = 365.25
CLOCKS = ("time", "lower", "upper", "entry", "start")
TABLE = ff.LifeTable.read(ff.load_dataset("us_life_tables"), year=2010, sex="female")


@functools.cache
def people(seed):
    """Simulated: 60 centres of 5, with whole-number covariates so that rows repeat."""
    rng, size = np.random.default_rng(seed), 300
    centre, x, arm = np.arange(size) // 5, rng.integers(-2, 3, size), rng.integers(0, 2, size)
    frailty = rng.gamma(1.2, 1 / 1.2, 60)[centre]
    life = 4 * (rng.exponential(size=size) / frailty / np.exp(0.4 * x - 0.5 * arm)) ** (1 / 1.4)
    time = np.minimum(np.ceil(life * 20) / 20, 8)
    return pd.DataFrame(
        {
            "time": time,
            "event": (life < 8).astype(int),
            "lower": np.where(life < 8, np.floor(life), 8),
            "upper": np.where(life < 8, np.floor(life) + 1, np.nan),
            "entry": np.floor(time * rng.uniform(size=size) * (rng.uniform(size=size) < 0.5)),
            "cause": np.where(life < 8, rng.choice(["heart", "other"], size), "censored"),
            "centre": centre,
            "site": np.where(centre % 2, "north", "south"),
            "x": x.astype(float),
            "arm": np.where(arm, "treated", "control"),
            "age": 60.0 + 5 * rng.integers(0, 3, size),
        }
    ).assign(
        sex=lambda rows: np.where(rows["age"] == 65, "m", "f"),
        year=lambda rows: rows["age"] + 1942.01,
    )


@dataclass(frozen=True)
class Study:
    """A table, how to read it and the model, with the questions asked in the same spelling."""

    model: object
    roles: dict
    options: dict = field(default_factory=dict)
    table: object = None
    unit: str = "years"
    person: dict = field(
        default_factory=lambda: {
            "x": 1.0,
            "arm": "control",
            "age": 65.0,
            "sex": "m",
            "year": 2007.01,
        }
    )
    reopened: object = None

    @property
    def clock(self):
        return DAYS if self.unit == "days" else 1.0

    def cohort(self):
        make = ff.Cohort.from_intervals if "lower" in self.roles else ff.Cohort
        return make(self.table, **self.roles, **self.options, time_unit=self.unit)


def study(baseline, law=None, formula="x * arm", *, options=None, model=None, **roles):
    outcome = {} if "lower" in roles else {"time": "time", "event": "event"}
    return Study(model or ff.Frailty(baseline, law, formula), outcome | roles, options or {})


def acting(baseline, law, how, formula="x + arm", **roles):
    return study(None, model=ff.Frailty(baseline, law, formula, **how), **roles)


EFRON = ff.Cox(ties="efron")
VISITS = {"lower": "lower", "upper": "upper"}
HOSPITALS = {"cluster": "centre", "entry": "entry", "options": {"truncation": "person"}}
TWINS = HOSPITALS | {"options": {"truncation": "cluster"}}
CURE = ff.Mixture([ff.Exponential(0), ff.Weibull()], formula="arm", share_formula="x")
EXCESS = ff.Frailty(ff.Weibull(), None, "x + arm", background=TABLE, background_age="age")
YEARS = {
    x[0]: ff.LifeTable.read_years(ff.load_dataset("us_life_tables"), sex=x)
    for x in ("female", "male")
}
MATCHED = {"background": YEARS, "background_by": "sex", "background_year": "year"}
STUDIES = {
    "exponential": study(ff.Exponential()),
    "weibull gamma": study(ff.Weibull(), ff.Gamma(), "x + I(x**2) + arm"),
    "weibull robust": study(ff.Weibull(), cluster="centre"),
    "weibull strata": study(ff.Weibull(), ff.InverseGaussian(), cluster="centre", strata="site"),
    "weibull hospitals": study(ff.Weibull(), ff.Gamma(), **HOSPITALS),
    "gompertz twins": study(ff.Gompertz(), ff.Gamma(), **TWINS),
    "gompertz late entry": study(ff.Gompertz(), entry="entry"),
    "piecewise stable": study(ff.Piecewise(pieces=3), ff.PositiveStable(), cluster="centre"),
    "spline": study(ff.Spline(1), ff.Gamma(), "x + arm", cluster="centre"),
    "log-normal frailty": study(ff.Exponential(), ff.LogNormalFrailty(), "x", cluster="centre"),
    "two points": study(ff.Weibull(), ff.Discrete(2), "x", cluster="centre"),
    "cox": study(ff.Cox()),
    "cox robust strata": study(ff.Cox(), cluster="centre", strata="site"),
    "cox hospitals": study(ff.Cox(), ff.Gamma(), **HOSPITALS),
    "intervals": study(ff.Weibull(), **VISITS),
    "cure": study(None, model=CURE),
    "causes": study({"heart": ff.Weibull(), "other": ff.Exponential()}, cause="cause"),
    "background": study(None, model=EXCESS),
    "aft hospitals": acting(ff.LogLogistic(), ff.Gamma(), {"aft": True}, **HOSPITALS),
    "aft spline": acting(ff.Spline(1), None, {"aft": True}),
    "aft shape": acting(ff.Weibull(), None, {"aft": True, "shape_formula": "x"}, **VISITS),
    "shape": acting(ff.Weibull(), None, {"shape_formula": "arm"}, "arm + offset(0.01 * age)"),
    "gompertz shape": acting(
        ff.Gompertz(), None, {"shape_formula": "x", "aft": True}, entry="entry"
    ),
    "cox varying": acting(ff.Cox(), None, {"varying": {"x": "log", "arm": [2.52]}}),
    "varying": acting(ff.Spline(1), None, {"varying": {"x": "log", "arm": [2.52]}}),
    "sex and year": study(None, model=replace(EXCESS, **MATCHED)),
    "efron crossed strata": study(EFRON, entry="entry", strata=["site", "sex"]),
    "efron hospitals": acting(EFRON, ff.Gamma(), {"varying": {"x": "log"}}, **HOSPITALS),
}


def with_table(name):
    return replace(STUDIES[name], table=people(list(STUDIES).index(name) % 3))


def in_days(s, _):
    table = s.table.assign(**{x: s.table[x] * DAYS for x in CLOCKS if x in s.table})
    if not (varying := getattr(s.model, "varying", None)):
        return replace(s, table=table, unit="days")
    steps = {x: t if t == "log" else np.multiply(t, DAYS) for x, t in varying.items()}
    return replace(s, table=table, unit="days", model=replace(s.model, varying=steps))


def shifted_and_scaled(s, _):
    table = s.table.assign(x=2000 + 3 * s.table["x"])
    return replace(s, table=table, person=s.person | {"x": 2003.0})


def shuffled(s, _):
    return replace(s, table=s.table.sample(frac=1, random_state=0))


def renamed(s, _):
    """New names for every column, and new labels in the same order."""
    labels = {"control": "A: placebo", "treated": "B: drug"}
    table = s.table.assign(arm=s.table["arm"].map(labels), centre="c" + s.table["centre"].map(str))
    formulas = {
        key: re.sub(r"\b(x|arm|age)\b", r"my_\1", text)
        for key in ("formula", "share_formula", "shape_formula")
        if (text := getattr(s.model, key, None))
    }
    formulas["varying"] = {f"my_{term}": how for term, how in (s.model.varying or {}).items()}
    columns = {
        f"background_{x}": getattr(s.model, f"background_{x}") for x in ("age", "by", "year")
    }
    known = {name: f"my_{column}" for name, column in columns.items() if column}
    return replace(
        s,
        table=table.add_prefix("my_"),
        model=replace(s.model, **formulas, **known),
        roles={
            role: [f"my_{x}" for x in named] if isinstance(named, list) else f"my_{named}"
            for role, named in s.roles.items()
        },
        person={f"my_{k}": labels.get(x, x) for k, x in s.person.items()},
    )


def split(s, _):
    """Each person's follow-up cut at a time of their own."""
    end = "lower" if "lower" in s.roles else "time"
    table = s.table.assign(id=range(len(s.table)), start=s.table["entry"] * ("entry" in s.roles))
    cut = np.random.default_rng(0).uniform(table["start"], table[end])
    long = (table[end] > table["start"]).to_numpy()
    censored = {end: cut, "event": 0, "upper": np.nan, "cause": "censored"}
    parts = [table.assign(**censored)[long], table.assign(start=cut)]
    roles = s.roles | {"id": "id", "start": "start"}
    return replace(s, table=pd.concat(parts, ignore_index=True), roles=roles)


def counted(s, _):
    used = list(
        dict.fromkeys(
            [*np.hstack(list(s.roles.values())).tolist(), "x", "arm", "age", "sex", "year"]
        )
    )
    table = s.table.groupby(used, dropna=False).size().reset_index(name="n")
    assert len(table) < len(s.table)
    return replace(s, table=table, roles=s.roles | {"counts": "n"})


def with_rounding_error(s, _):
    offset = np.random.default_rng(0).uniform(40, 90, len(s.table))
    noisy = {x: (s.table[x] + offset) - offset for x in CLOCKS if x in s.table}
    return replace(s, table=s.table.assign(**noisy))


def as_file(s, folder):
    """Each study gets one of the formats."""
    writers = {
        "csv": lambda path: s.table.to_csv(path, index=False, sep=";", decimal=","),
        "parquet": s.table.to_parquet,
        "xlsx": lambda path: s.table.to_excel(path, index=False),
        "dta": lambda path: s.table.to_stata(path, write_index=False),
    }
    ending = list(writers)[len(repr(s.model)) % len(writers)]
    writers[ending](folder / f"people.{ending}")
    return replace(s, table=folder / f"people.{ending}")


def saved_and_loaded(s, folder):
    return replace(s, reopened=folder / "study.fit")


def analyse(s):
    """Everything that should not change, in years."""
    fit = ff.fit(s.model, s.cohort())
    assert fit.converged, fit.warnings
    if s.reopened:
        fit.save(s.reopened)
        fit = ff.load(s.reopened)
    parameters = fit.summary().drop(columns="interval")
    # With covariates on it, a shape is reported where they are 0, which is a matter of spelling.
    shape = "" if s.model.shape_formula or s.model.varying else "|shape"
    unitless = parameters.index.str.match(f"variance|tau|point{shape}")
    person = s.person | ({np.ravel(s.roles["strata"])[0]: "north"} if "strata" in s.roles else {})
    survival = ff.predict(fit, person, times=np.array([1.0, 5.0]) * s.clock, draws=60)
    forecast = ff.assess(
        fit, ff.HazardRatio(0.6), horizon=7 * s.clock, times=[3 * s.clock], draws=60
    )
    totals = forecast.summary().loc[["standardized", "traditional"]]
    exact = 0 if "lower" in s.roles or isinstance(s.model._groups()[0].baseline, ff.Cox) else 1
    return {
        "log-likelihood": fit.log_likelihood + exact * fit.events * np.log(s.clock),
        "parameters": parameters[unitless].to_numpy(dtype=float),
        "survival": survival[["survival", "survival_lower", "survival_upper"]].to_numpy(),
        "life": totals[["life_years", "life_years_lower", "life_years_upper"]].to_numpy() / s.clock,
        "gain": totals[["gain", "gain_lower", "gain_upper"]].to_numpy() / s.clock,
    }


@functools.cache
def answers(name):
    return analyse(with_table(name))


RESPELLINGS = [
    in_days,
    shifted_and_scaled,
    shuffled,
    renamed,
    split,
    counted,
    with_rounding_error,
    as_file,
    saved_and_loaded,
]


@pytest.mark.parametrize("respell", RESPELLINGS, ids=lambda respell: respell.__name__)
@pytest.mark.parametrize("name", STUDIES)
def test_the_spelling_changes_nothing(name, respell, tmp_path):
    found = analyse(respell(with_table(name), tmp_path))
    for key, expected in answers(name).items():
        assert found[key] == pytest.approx(expected, rel=2e-4, abs=1e-6, nan_ok=True), key


@pytest.mark.parametrize("name", STUDIES)
def test_an_interval_holds_its_estimate(name):
    for key in ("survival", "life", "gain"):
        estimate, lower, upper = answers(name)[key].T
        assert ((lower < estimate) & (estimate < upper)).all(), key
    estimate, _, lower, upper = answers(name)["parameters"].T
    assert ((lower <= estimate) & (estimate <= upper)).all()


@pytest.mark.parametrize("name", ["exponential", "cox hospitals", "cure", "weibull strata"])
def test_another_reference_level_changes_only_the_draws(name):
    """The coordinates turn round, so the same seed gives other draws from the same distribution."""
    s = with_table(name)
    turned = s.table.assign(x=-s.table["x"], arm=s.table["arm"].replace({"control": "usual"}))
    first, second = (
        ff.assess(ff.fit(x.model, x.cohort()), ff.HazardRatio(0.6), horizon=7, times=[3])
        .summary()
        .loc["standardized"]
        for x in (s, replace(s, table=turned))
    )
    assert second["gain"] == pytest.approx(first["gain"], rel=1e-4)
    for end in ("gain_lower", "gain_upper"):
        width = first["gain_upper"] - first["gain_lower"]
        assert second[end] == pytest.approx(first[end], abs=0.1 * width)


def extrapolated(s):
    """A contrast with waning and a background at the forecast, in years."""
    treated, control = (
        ff.fit(replace(s.model, baseline=x), s.cohort()) for x in (ff.Gompertz(), ff.Weibull())
    )
    forecast = ff.health.contrast(
        treated,
        control,
        waning=(2 * s.clock, 9 * s.clock),
        horizon=40 * s.clock,
        outcomes=ff.Quality([(0, 0.8), (75, 0.6)], discount=0.035, per="year"),
        draws=20,
        background_age="age",
        **MATCHED,
    )
    return forecast.summary().filter(like="qalys").to_numpy()


def test_the_spelling_changes_no_contrast():
    s = respelled = replace(with_table("exponential"), model=ff.Frailty(ff.Weibull(), None, "x"))
    for respell in (shifted_and_scaled, split, in_days, shuffled):
        respelled = respell(respelled, None)
    expected = extrapolated(s)
    for other in (respelled, counted(s, None)):
        assert extrapolated(other) == pytest.approx(expected, rel=2e-4)


def checked(s):
    fit = ff.fit(s.model, s.cohort())
    if s.reopened:
        fit.save(s.reopened)
        fit = ff.load(s.reopened)
    return ff.check(fit).set_index("test")[["statistic", "df", "p_value"]].sort_index()


CHECKED = ["weibull gamma", "weibull strata", "gompertz twins", "cox robust strata", "intervals"]


@pytest.mark.parametrize("name", [*CHECKED, "cure", "causes"])
def test_the_spelling_changes_no_check(name, tmp_path):
    s = respelled = with_table(name)
    for respell in (shifted_and_scaled, split, in_days, shuffled, renamed, saved_and_loaded):
        respelled = respell(respelled, tmp_path)
    expected = checked(s)
    for other in (respelled, counted(s, tmp_path)):
        pd.testing.assert_frame_equal(checked(other), expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", ["efron crossed strata", "cox hospitals"])
def test_the_spelling_changes_no_test_of_proportional_hazards(name):
    def tested(s):
        fit = ff.fit(replace(s.model, formula="x + arm"), s.cohort())
        return np.array([ff.ph_test(fit, x) for x in ("km", "rank", "log", "identity")])

    s = respelled = with_table(name)
    for respell in (shifted_and_scaled, split, in_days, shuffled, with_rounding_error):
        respelled = respell(respelled, None)
    expected = tested(s)
    for other in (respelled, counted(s, None)):
        assert tested(other) == pytest.approx(expected, rel=2e-4, abs=1e-6)
