import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff
from frailtyfit.cli import commands, sources
from frailtyfit.cli.terms import Terms

KIDNEY = "fit kidney --time time --event status --cluster id --formula age+C(sex)"


def test_kidney_agrees_with_parfm(command):
    found = command(f"{KIDNEY} --baseline weibull --frailty gamma --json").json
    assert found["log_likelihood"] == pytest.approx(-332.18782, abs=1e-5)
    assert found["params"]["variance"] == pytest.approx(0.51018, abs=1e-4)
    assert found["se"].keys() == found["params"].keys()
    assert (found["n"], found["events"], found["converged"]) == (76, 58, True)


def test_results_go_to_stdout_within_100_columns(command):
    result = command(KIDNEY)
    assert "-332.19" in result.stdout and "Fitting" not in result.stdout
    assert max(map(len, result.stdout.splitlines())) <= 100


def test_help_imports_nothing_heavy():
    code = (
        "import sys; from frailtyfit.cli import main\n"
        "main(['fit', '--help'], standalone_mode=False)\n"
        "assert not {'numpy', 'pandas', 'scipy', 'pydantic', 'matplotlib'} & set(sys.modules)"
    )
    root = Path(ff.__file__).parents[1]
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=root)
    assert done.returncode == 0, done.stderr
    assert "--zero-times" in done.stdout


def test_every_option_of_a_cohort_has_a_flag():
    readers = (ff.Cohort, ff.Cohort.from_intervals, ff.Cohort.from_exposures)
    wanted = {name for reader in readers for name in sources.keywords(reader)}
    assert wanted <= {option.name for option in commands.fit.params}


@pytest.mark.parametrize(
    ("flags", "model"),
    [
        ("--baseline log_logistic --frailty none", ff.Frailty(ff.LogLogistic())),
        ("--frailty inverse-gaussian", ff.Frailty(ff.Weibull(), ff.InverseGaussian())),
        ("--frailty lognormal", ff.Frailty(ff.Weibull(), ff.LogNormalFrailty())),
        ("--baseline piecewise --breaks 30,150", ff.Frailty(ff.Piecewise([30, 150]), ff.Gamma())),
        ("--baseline exponential --components 2", ff.Mixture([ff.Exponential()] * 2)),
        ("--cure", ff.Mixture([ff.Exponential(rate=0), ff.Weibull()])),
    ],
)
def test_flags_name_the_model(command, flags, model):
    command(f"fit kidney --time time --event status --cluster id --save a.fit {flags}")
    assert ff.load("a.fit").model == model


def test_intervals(command):
    flags = "--lower lower --upper upper --counts count --baseline exponential"
    found = command(f"fit hernia {flags} --json").json
    assert found["log_likelihood"] == pytest.approx(-219.80333, abs=1e-5)


def test_exposures_and_causes_give_crude_rates(command):
    plain = "--baseline exponential --frailty none --json"
    Path("e.csv").write_text("age,d,py\n60,3,100\n61,5,60\n")
    found = command(f"fit e.csv --age age --deaths d --exposure py {plain}").json
    assert found["params"]["rate"] == pytest.approx(8 / 160)
    Path("c.csv").write_text("t,why\n1,a\n2,b\n3,a\n4,\n")
    found = command(f"fit c.csv --time t --cause why {plain}").json
    assert found["params"] == pytest.approx({"rate[a]": 0.2, "rate[b]": 0.1})


def test_each_message_names_the_flag_that_settles_it(command):
    rows = ["01/02/2020\t03/02/2020\t2", "01/02/2020\t09/02/2020\t1", "01/02/2020\t\t2"]
    Path("d.txt").write_text("\n".join(["in\tout\tstatus", *rows, "05/02/2020\t05/02/2020\t2"]))
    text = "fit d.txt --time out --entry in --event status --baseline exponential --frailty none"
    remedies = {
        "--missing drop": "--missing drop",
        "--event-value 2": "--event-value 2",
        "--time-unit days": "--time-unit days",
        "--month-first": "--day-first",
        "--zero-times drop": "--zero-times 0.5",
    }
    while remedies:
        message = command(text, status=2).stderr.partition("Error:")[2]
        text += f" {remedies.pop(next(x for x in remedies if x in message))}"
        assert "=" not in message
    result = command(f"{text} --separator tab --json")
    assert result.json["params"]["rate"] == pytest.approx(2 / 10.5)
    assert result.json["warnings"] and "Warning:" in result.stderr


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("fit nowhere.csv --time t", "no such file"),
        ("fit kidney --event status", "Give --time"),
        ("fit kidney --time tim", "Did you mean 'time'"),
        ("fit kidney --time time --baseline weibul", "Did you mean 'weibull'"),
        ("fit hernia --lower lower", "Give --upper"),
        ("fit hernia --lower lower --upper upper --event count", "--event cannot be used"),
        (f"{KIDNEY} --chains 2", "Add --bayes"),
        (f"{KIDNEY} --knots 2", "--baseline spline"),
        (f"{KIDNEY} --components 1000000000", "at most 50"),
        (f"{KIDNEY} --save no/folder/a.fit", "there is no folder"),
        (f"{KIDNEY} --save a --report a", "which --save writes"),
        (f"{KIDNEY} --report .", "a folder"),
    ],
)
def test_bad_input_is_refused_before_fitting(command, text, message):
    result = command(text, status=2)
    assert message in result.stderr and "Fitting" not in result.stderr and not result.stdout


def test_an_input_is_never_written_over(command):
    Path("a.csv").write_text("t\n1\n2\n")
    os.link("a.csv", "b.csv")
    for output in ("--save ./a.csv", "--export-draws b.csv"):
        assert "an input file" in command(f"fit a.csv --time t {output}", status=2).stderr
    assert Path("a.csv").read_text() == "t\n1\n2\n"


def test_an_unconverged_fit_is_printed_and_exits_3(command):
    table = {"t": np.arange(1, 21), "e": [1] * 10 + [0] * 10, "x": [1] * 10 + [0] * 10}
    pd.DataFrame(table).to_csv("a.csv", index=False)
    text = "fit a.csv --time t --event e --formula x --baseline exponential --frailty none"
    result = command(f"{text} --save a.fit", status=3)
    assert "NOT CONVERGED" in result.stdout and "rate" in result.stdout
    assert "use --bayes" in result.stderr
    assert command("assess a.fit --horizon 5 --json", status=3).json["converged"] is False


def test_a_standard_error_on_an_edge_is_null(command):
    Path("a.csv").write_text("t\n" + "\n".join(map(str, range(10, 30))))
    found = command("fit a.csv --time t --baseline exponential --json").json
    assert (found["params"]["variance"], found["se"]["variance"]) == (0, None)


def test_exported_draws_are_the_fits_own(command):
    command(f"{KIDNEY} --save a.fit --export-draws d.csv --draws 50 --seed 4")
    expected = ff.load("a.fit").draws(50, seed=4)
    pd.testing.assert_frame_equal(pd.read_csv("d.csv", index_col="draw"), expected)


def test_terms_leave_other_text_alone():
    terms = Terms({"shape": ("--shape",), "decimal": ("--decimal",), "from_age": ("--from-age",)})
    assert terms('Pass decimal="," after from_age.') == 'Pass --decimal "," after --from-age.'
    for text in ("Weibull(shape=2)", "Column 'from_age'", "other=1", "decimal==2"):
        assert terms(text) == text
    assert Terms()("Pass day_first=True.") == "Pass day_first=true."


@pytest.mark.sampling
def test_bayes_agrees_with_the_conjugate_posterior(command):
    text = "fit kidney --time time --event status --baseline exponential --frailty none --bayes"
    found = command(f"{text} --seed 3 --json --report a.html --prior", "rate=Gamma(20, beta=4000)")
    shape, rate = 20 + 58, 4000 + ff.load_dataset("kidney")["time"].sum()
    assert found.json["params"]["rate"] == pytest.approx(shape / rate, rel=0.015)
    assert found.json["se"]["rate"] == pytest.approx(shape**0.5 / rate, rel=0.08)
    page = Path("a.html").read_text()
    assert "gamma (alpha 20, beta 4000)" in page and "Seed 3." in page and "R-hat" in page


@pytest.mark.parametrize(("r_hat", "status"), [(1.03, 0), (1.3, 3)])
def test_a_posterior_fails_the_command_only_if_its_chains_are_far_apart(command, r_hat, status):
    posterior = ff.load(Path(__file__).parents[1] / "fixtures" / "format-1" / "posterior.fit")
    posterior._diagnostics["r_hat"] = r_hat
    posterior.save("a.fit")
    result = command("assess a.fit --horizon 5 --draws 20 --json", status=status)
    assert result.json["converged"] is False
    assert "R-hat" in result.stderr
