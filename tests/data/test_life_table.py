import io
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad

import frailtyfit as ff
from frailtyfit import LifeTable
from frailtyfit.core.description import describe, rebuild

ABRIDGED = np.array([0, 1, *range(5, 101, 5)])
SINGLE = np.arange(111)


def survival(x, infant=0.004):
    """A simulated population: Siler's hazard, with a short-lived infant term."""
    return np.exp(infant * np.expm1(-4 * x) - 2e-4 * x - 2e-5 / 0.1 * np.expm1(0.1 * x))


def exact(ages, infant=0.004):
    """The life table of `survival`, by quadrature."""
    ends = np.append(ages[1:], 150)
    lx = survival(ages, infant)
    lived = np.array([quad(survival, a, b, (infant,))[0] for a, b in zip(ages, ends, strict=True)])
    dx = -np.diff(lx, append=0)
    ax = (lived - (ends - ages) * (lx - dx)) / dx
    ex = lived[::-1].cumsum()[::-1] / lx
    columns = {"age": ages, "mx": dx / lived, "qx": dx / lx, "ax": ax, "lx": lx}
    return pd.DataFrame(columns | {"Lx": lived, "ex": ex})


def test_by_hand():
    table = LifeTable.from_rates([0, 10], [0.1, 0.2])
    assert table.life_expectancy() == pytest.approx(10 * (1 - np.exp(-1)) + 5 * np.exp(-1))
    assert_allclose(table.life_expectancy([5, 30]), [10 - 5 * np.exp(-0.5), 5])
    assert_allclose(table.survival([0, 5, 20, np.inf]), np.exp([0, -0.5, -3, -np.inf]))
    assert_allclose(table.hazard([9.9, 10]), [0.1, 0.2])
    frame = table.to_frame()
    assert_allclose(frame["rate"], [0.1, 0.2])
    assert_allclose(frame["dx"], [1e5 * (1 - np.exp(-1)), 1e5 * np.exp(-1)])
    assert LifeTable([0, 1], [0.1, 0]).life_expectancy() == np.inf


@pytest.mark.parametrize("ages", [SINGLE, ABRIDGED], ids=["single", "abridged"])
@pytest.mark.parametrize("given", ["mx", "mx ax", "qx ex", "qx ax", "lx Lx", "lx ex"])
def test_life_expectancy_matches_quadrature(ages, given):
    truth = exact(ages)
    table = LifeTable.read(truth[["age", *given.split()]])
    assert_allclose(table.life_expectancy([0, 65]), truth["ex"][np.isin(ages, [0, 65])], atol=0.02)
    assert table.to_frame()["age"].tolist() == ages.tolist()
    if "mx" not in given:
        assert_allclose(table.survival(ages), truth["lx"], rtol=1e-10)
    elif given == "mx":
        assert_allclose(table.to_frame()["rate"], truth["mx"], rtol=1e-9)


def test_high_infant_mortality_is_not_spread_over_the_year():
    truth = exact(SINGLE, infant=0.2)
    table = LifeTable.from_rates(SINGLE, truth["mx"], ax=truth["ax"])
    assert table.life_expectancy() == pytest.approx(truth["ex"][0], abs=0.02)
    constant = LifeTable(SINGLE, truth["mx"]).life_expectancy() - truth["ex"][0]
    assumed = LifeTable.from_rates(SINGLE, truth["mx"]).life_expectancy() - truth["ex"][0]
    assert abs(assumed) < abs(constant) / 2


def test_open_band_is_extrapolated_aloud():
    truth = exact(ABRIDGED[:-3])
    with pytest.warns(ff.DataWarning, match="open age 85.*last_expectancy="):
        table = LifeTable.from_survivors(truth["age"], truth["lx"])
    assert table.life_expectancy(85) == pytest.approx(truth["ex"].iloc[-1], rel=0.02)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.floats(0, 0.9), min_size=2, max_size=12), st.sampled_from([0.5, 1, 5, 10]))
def test_survivors_are_reproduced_and_life_expectancy_is_their_area(dying, width):
    ages = 20 + width * np.arange(len(dying))
    table = LifeTable.from_probabilities(ages, dying, last_expectancy=2)
    assert_allclose(table.survival(ages[1:]), np.cumprod(1 - np.array(dying))[:-1], rtol=1e-9)
    edges = [*table.ages, np.inf]
    area = sum(quad(table.survival, edges[i], edges[i + 1])[0] for i in range(len(table.ages)))
    assert table.life_expectancy() == pytest.approx(area, rel=1e-6)


def test_sparse_old_ages_are_pooled():
    ages, deaths, years = [100, 101, 102, 103, 104], [50, 9, 1, 0, 0], [10, 3, 0.5, 1.5, 0]
    assert LifeTable.from_deaths(ages, deaths, years).rates == (5, 3, 0.5)
    assert LifeTable.from_deaths(ages, deaths, years, open_age=101).rates == (5, 2)


def test_causes_add_up_and_survive_saving():
    rates = exact(ABRIDGED)["mx"]
    table = LifeTable.from_rates(ABRIDGED, {"heart": 0.25 * rates, "other": 0.75 * rates})
    assert_allclose(
        table.causes["heart"], np.array(LifeTable.from_rates(ABRIDGED, rates).rates) / 4
    )
    assert rebuild(json.loads(json.dumps(describe(table)))) == table
    assert hash(pickle.loads(pickle.dumps(table))) == hash(table)


@pytest.mark.parametrize(
    ("method", "ages", "values", "message"),
    [
        ("rates", [0, 1, 2, 4, 5], [0.1] * 5, "gap at age 3"),
        ("rates", [0, 1, 5, 10, 20, 25], [0.1] * 6, "gap at age 15"),
        ("rates", ["0-4", "10-14", "15+"], [0.1] * 3, "gap at age 5"),
        ("rates", ["0-4", "3-9", "10+"], [0.1] * 3, "age 0 overlaps the one at age 3"),
        ("rates", [0, 1, 1, 2], [0.1] * 4, "Age 1 is listed twice"),
        ("rates", [0, 1, 2], [0.1, np.nan, 0.1], "gap at age 1"),
        ("rates", [0, 1, 2], [0.1, -1, 0.1], "at age 1"),
        ("rates", [0, 1, 2], [0.1], "3 ages but 1 rates"),
        ("probabilities", [60, 61, 62], [0.1, 1.2, 1], "at age 61, which is above 1"),
        ("probabilities", [60, 61, 62], [0.1, 1, 0.3], "is 1 at age 61"),
        ("survivors", [60, 61, 62], [100, 90, 95], "rise .* at age 62"),
    ],
)
def test_errors_name_the_age(method, ages, values, message):
    with pytest.raises(ff.InputError, match=message):
        getattr(LifeTable, f"from_{method}")(ages, values)


def hmd(folder, name, title, female):
    """A simulated file in the Human Mortality Database's layout."""
    lines = [f"Utopia, {title} (period 1x1), \tLast modified: 01 Jan 2024;  v6 (2017)", ""]
    lines = [*(lines if title else []), "  Year    Age    Female    Male    Total"]
    for year in (1999, 2000):
        for age, value in zip(["108", "109", "110+"], female, strict=True):
            lines.append(f"  {year}    {age}    {value}    .    {value}")
    (folder / name).write_text("\n".join(lines))
    return folder / name


def test_hmd_files(tmp_path):
    deaths = hmd(tmp_path, "a.txt", "", ["20.00", "9.00", "4.00"])
    years = hmd(tmp_path, "b.txt", "Exposure to risk", ["40.00", "15.00", "5.00"])
    rates = hmd(tmp_path, "c.txt", "Death rates", ["0.500000", "0.600000", "0.800000"])
    frame = ff.read_hmd(years)
    assert list(frame) == ["Year", "Age", "Female", "Male", "Total", "OpenInterval"]
    assert frame["Age"].tolist() == [108, 109, 110] * 2
    assert frame["OpenInterval"].tolist() == [False, False, True] * 2
    assert frame["Male"].isna().all()
    for source, exposures in [(deaths, years), (rates, years), (rates, None)]:
        table = LifeTable.read(source, year=2000, sex="women", exposures=exposures)
        assert_allclose(table.rates, [0.5, 0.6, 0.8])
    for options, message in [
        ({"sex": "f"}, "'1999', '2000'. Choose one with year="),
        ({"year": 2000}, "'Female', 'Male', 'Total'. Choose one with sex="),
        ({"year": 1900, "sex": "f"}, "no year 1900"),
        ({"year": 2000, "sex": "f"}, "exposures="),
        ({"year": 2000, "sex": "f", "exposures": rates}, "not of exposures"),
    ]:
        with pytest.raises(ff.InputError, match=message):
            LifeTable.read(deaths, **options)


def test_social_security_layout():
    text = (
        "Simulated life table functions at 2.3 percent interest\nFemales\n,,,,o,,..\n"
        "Year,x,q(x),l(x),L(x),M(x),a(x)\n"
        "2017,0,0.5,100000,75000,9,36.1\n2017,1,0.9,50000,27500,8,35.2\n2017,2,0.95,0,0,0,1\n"
    )
    table = LifeTable.read(io.StringIO(text), sex="female")
    assert_allclose(table.survival([1, 2, 3]), [0.5, 0.05, 0.0025])
    with pytest.raises(ff.InputError, match="is the female table"):
        LifeTable.read(io.StringIO(text), sex="male")


def test_tidy_tables():
    rows = {"age": [0, 0, 0, 1, 1, 1], "cause": ["a", "b", "All causes"] * 2}
    table = LifeTable.read(rows | {"mxc": [0.1, 0.2, 0.4, 0.2, 0.3, 0.5]})
    assert_allclose(table.rates, [0.4, 0.5])
    assert_allclose(table.causes["other causes"], [0.1, 0])
    named = {"alder": [0, 1], "tal": [0.1, 0.2]}
    assert LifeTable.read(named, columns={"age": "alder", "rate": "tal"}).rates == (0.1, 0.2)
    with pytest.raises(ff.InputError, match="Age 0 has 2 rows, which differ in 'country'"):
        LifeTable.read({"age": [0, 0], "country": ["x", "y"], "mx": [0.1, 0.2]})
    with pytest.raises(ff.InputError, match="per 1,000"):
        LifeTable.read(exact(SINGLE)[["age", "mx"]] * [1, 1000])
