"""Backgrounds, waning, contrasts and cycles from the command line and model files."""

import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff

US = ff.load_dataset("us_life_tables")
SEXES = {0: "female", 1: "male"}
BY_SEX = {"background_by": "sex", "background_age": "age"}
FLAGS = (
    "--background us_life_tables --background-age age --background-by sex "
    "--background-sex 0=female,1=male --background-year"
)
COLUMNS = {"time": "time", "event": "status", "time_unit": "days"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("colon")
    deaths = ff.load_dataset("colon").query("etype == 2").head(90).assign(day="1985-06-30")
    deaths.to_csv(path / "colon.csv", index=False)
    for name, rows in deaths.groupby("rx"):
        ff.fit(ff.Frailty(ff.Weibull()), ff.Cohort(rows, **COLUMNS)).save(path / name)
    return path


def life_years(result):
    return [row["life_years"] for row in result.json["summary"]]


def test_every_year_of_a_file_is_read():
    tables = ff.LifeTable.read_years(US, sex="male")
    assert tables == {x: ff.LifeTable.read(US, year=x, sex="male") for x in (1950, 1980, 2010)}
    with pytest.raises(ff.InputError, match="no year column"):
        ff.LifeTable.read_years(US.query("year == 1980").drop(columns="year"), sex="male")


def test_flags_and_model_files_fit_the_same_background(command, folder, tmp_path):
    tables = {x: ff.LifeTable.read_years(US, sex=sex) for x, sex in SEXES.items()}
    model = ff.Frailty(ff.Exponential(), background=tables, background_year="day", **BY_SEX)
    expected = ff.fit(model, ff.Cohort(folder / "colon.csv", **COLUMNS))
    flags = f"--time time --event status --time-unit days --baseline exponential {FLAGS} day"
    saving = f"--no-check --save {tmp_path / 'fit'}"
    command(f"fit {folder / 'colon.csv'} {flags} --frailty none {saving}")
    found = ff.load(tmp_path / "fit")
    assert found.model == model
    assert found.params["rate"] == pytest.approx(expected.params["rate"])
    (tmp_path / "model.toml").write_text(f"""
        time_unit = "days"
        [model]
        type = "Frailty"
        baseline = {{ type = "Exponential", rate = {expected.params["rate"]} }}
        background_age = "age"
        background_by = "sex"
        background_year = "day"
        background.0 = {{ dataset = "us_life_tables", sex = "female", year = "all" }}
        background.1 = {{ dataset = "us_life_tables", sex = "male", year = "all" }}
    """)
    asked = f"--target {folder / 'colon.csv'} --horizon 2000 --times 9 --json"
    lived = ff.assess(expected, horizon=2000, times=[9], draws=0).summary()["life_years"]
    assert life_years(command(f"assess {tmp_path / 'model.toml'} {asked}"))[0] == pytest.approx(
        lived.iloc[0]
    )


def test_a_contrast_with_a_floor_is_exported_by_cycle(command, folder, tmp_path):
    result = command(
        f"assess {folder / 'Lev+5FU'} --control {folder / 'Obs'} {FLAGS} 1980 --horizon 7305 "
        f"--target {folder / 'colon.csv'} --waning-after 700 --waning-until 1800 --draws 20 "
        f"--export-cycles {tmp_path / 'cycles.xlsx'} --cycle 6months --no-check --json"
    )
    expected = ff.health.contrast(
        *(ff.load(folder / name) for name in ("Lev+5FU", "Obs")),
        waning=(700, 1800),
        background={x: ff.LifeTable.read(US, year=1980, sex=sex) for x, sex in SEXES.items()},
        target=folder / "colon.csv",
        horizon=7305,
        draws=20,
        **BY_SEX,
    )
    assert life_years(result) == pytest.approx(expected.summary()["life_years"].tolist())
    written = pd.read_excel(tmp_path / "cycles.xlsx")
    assert written.shape == (40, 2 + 41)
    np.testing.assert_allclose(written.iloc[:, 2:], expected.cycles(182.625, wide=True).iloc[:, 2:])


@pytest.mark.parametrize("hazard", ["individual", "population"])
def test_waning_that_ends(command, folder, hazard):
    result = command(
        f"assess {folder / 'Obs'} --hazard-ratio 0.5 --waning-after 300 --waning-until 900 "
        f"--waning-hazard {hazard} --horizon 2000 --draws 0 --no-check --json"
    )
    effect = ff.HazardRatio(0.5).waning(after=300, until=900, hazard=hazard)
    expected = ff.assess(ff.load(folder / "Obs"), effect, horizon=2000, draws=0).summary()
    assert life_years(result) == pytest.approx(expected["life_years"].tolist())


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--background-age age", "goes with --background"),
        ("--background us_life_tables", "--background-year"),
        ("--background us_life_tables --background-by sex", "0=female,1=male"),
        (f"{FLAGS} 1980 --horizon 900", "saved fit keeps only"),
        ("--export-cycles out.csv", "--cycle month"),
        ("--export-cycles out.csv --cycle fortnight", "3weeks"),
    ],
)
def test_slips_are_named(command, folder, flags, message):
    assert message in " ".join(command(f"assess {folder / 'Obs'} {flags}", status=2).stderr.split())


def test_a_model_file_brings_a_background_at_the_forecast(command, tmp_path):
    (tmp_path / "model.toml").write_text("""
        model = { type = "Frailty", baseline = { type = "Exponential", rate = 0.1 } }
        [forecast]
        horizon = 30
        target = { age = 70 }
        background = { dataset = "us_life_tables", sex = "male", year = 2010 }
        background_age = "age"
        background_rule = "add"
    """)
    command("assess model.toml --export-cycles cycles.csv --cycle 10")
    men, times = ff.LifeTable.read(US, sex="male", year=2010), np.arange(0, 31, 10)
    expected = np.exp(-0.1 * times) * men.survival(70 + times) / men.survival(70)
    np.testing.assert_allclose(pd.read_csv("cycles.csv").iloc[0, 2:].astype(float), expected)


def test_one_typical_patient_stands_for_arms_that_kept_no_ages(command, folder):
    arms = f"assess {folder / 'Lev'} --control {folder / 'Obs'} --horizon 9000 --draws 0"
    found = command(f"{arms} {FLAGS} 1980 --target age=80,sex=1 --no-check --json")
    expected = ff.health.contrast(
        *(ff.load(folder / name) for name in ("Lev", "Obs")),
        target=pd.DataFrame({"age": [80]}),
        background=ff.LifeTable.read(US, year=1980, sex="male"),
        background_age="age",
        horizon=9000,
        draws=0,
    )
    assert life_years(found) == pytest.approx(expected.summary()["life_years"].tolist())
