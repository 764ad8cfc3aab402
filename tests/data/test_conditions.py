"""Conditions, levels and learnt transforms in formulas, for fitted and for fixed models."""

import itertools

import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff
from frailtyfit.data.design import build_design, fixed_design, formula_columns

TABLE = pd.DataFrame(
    itertools.product([0, 1, 2], [0, 1], ["x", "y|z", "!"], [35.0, 50.0, 65.0]),
    columns=["a", "b", "arm", "body age"],
)
A, B, ARM, AGE = (TABLE[name] for name in TABLE)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("I(a == 1 | b == 1)", (A == 1) | (B == 1)),
        ("I(a==1&&b!=1)", (A == 1) & (B != 1)),
        ("I(a == 0 || a == 2 & b == 1)", (A == 0) | ((A == 2) & (B == 1))),
        ("I((a == 1) | b == 0)", (A == 1) | (B == 0)),
        ("I((a | b) == 0)", (A == 0) & (B == 0)),
        ("I(b & a > 1)", (B == 1) & (A > 1)),
        ("I(!a == 1)", A != 1),
        ("I(!(a == 1 | b == 1))", (A != 1) & (B != 1)),
        ("I(~(a == 1) * `body age`)", (A != 1) * AGE),
        ("I(a == 1 or not b)", (A == 1) | (B == 0)),
        ("I(arm == 'y|z' | arm == '!')", ARM != "x"),
        ("{`body age` > 40 & `body age` < 60}", AGE == 50),
        ("I(40 < `body age` <= 50 | a in [2])", (AGE == 50) | (A == 2)),
        ("where(a > 0 & b > 0, `body age`, 0)", AGE * (A > 0) * B),
        ("C(a > 1 | b > 0)", (A > 1) | (B > 0)),
        ("I(a > 1 | b > 0):I(a > 0 & b < 1)", (A == 2) & (B == 0)),
    ],
)
def test_conditions_mean_what_they_do_in_r(formula, expected):
    design = build_design(formula, TABLE)
    assert design.columns[0].tolist() == expected.astype(float).tolist()
    assert formula_columns(formula, TABLE) == list(design.variables)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("I(a == 1 | 2)", "2 is not a condition"),
        ("I(a == (1 | 2))", "not a condition"),
        ("I(arm == 'x' | 'y')", "not a condition"),
        ("I(~a == 1)", "negate only a"),
        ("I(a > 0 == b > 0)", "two ways"),
        ("I(a != 1 != 2)", "two ways"),
        ("I(a > 0 | arm == 'X')", "no 'arm' value 'X'"),
        ("b:I(arm not in ['x', 'w'])", "no 'arm' value 'w'"),
    ],
)
def test_doubtful_conditions_are_refused(formula, message):
    with pytest.raises(ff.InputError, match=message):
        build_design(formula, TABLE)


def test_a_formula_saved_in_format_1_keeps_its_meaning():
    table = TABLE.assign(x=np.float32(6.1) * B.astype("float32"), site=["#REF!", "a"] * 27)
    formula = "I(a == 1 | b == 1) + I(~a == 1) + I(x >= 6.1) + x + site + I(arm == 'x')"
    design = build_design(formula, table, check=False, saved=True)
    expected = [A == 1, A == 0, 0 * B, B * float(np.float32(6.1)), table["site"] == "a", ARM == "x"]
    assert design.names[0] == "I(a == 1 | b == 1)"
    assert design.columns.tolist() == np.array(expected, dtype=float).tolist()
    assert design.apply(table).tolist() == design.columns.tolist()


@pytest.mark.parametrize("name", ["Treatment", "Sum", "Poly", "C", "I", "Q", "log", "scale", "df"])
def test_a_column_may_share_a_name_with_a_function(name):
    table = {name: A + 1}
    for formula in (f"C({name}, Sum)", f"C({name}, contrasts=Treatment(2))", f"I({name} == 1)"):
        plain = formula.replace(f"({name}", "(x", 1)
        expected = build_design(plain, {"x": A + 1}).columns
        assert build_design(formula, table).columns.tolist() == expected.tolist()
    assert fixed_design(f"log({name}) + I({name} == 1)", table).columns.shape == (2, len(A))


@pytest.mark.parametrize(
    "formula",
    [
        "I(arm == 'x')",
        "I('x' != arm)",
        "b:I(arm in ['x', '!'])",
        "C(arm == 'x')",
        "where(arm == 'x', a, 0)",
        "C(arm):b",
    ],
)
def test_new_rows_cannot_bring_a_new_level(formula):
    design = build_design(formula, TABLE)
    assert design.apply(TABLE[4:5]).tolist() == design.columns[:, 4:5].tolist()
    with pytest.raises(ff.InputError, match="'arm' has a level .*'X'. Its levels are '!', 'x'"):
        design.apply(TABLE.assign(arm="X"))


def test_new_rows_are_compared_as_the_fitted_ones_were():
    table = TABLE.assign(grade=pd.Categorical(A), smoker=B == 1)
    design = build_design("I(a in [1, 2]) + I(grade > 1) + I(smoker in [True])", table, check=False)
    row = {"a": ["2.0"], "grade": ["2"], "smoker": [1]}
    assert design.apply(row).ravel().tolist() == [1, 1, 1]
    assert design.apply(row | {"a": [7]})[0] == 0  # a number is not a level
    for change in ({"a": ["two"]}, {"grade": [3]}, {"smoker": ["Yes"]}):
        with pytest.raises(ff.InputError, match=repr(next(iter(change)))):
            design.apply(row | change)


def fixed(formula, coefficients):
    return ff.Frailty(ff.Exponential(1.0), formula=formula, coefficients=coefficients)


@pytest.mark.filterwarnings("error")
def test_a_fixed_model_needs_no_row_with_the_level_that_it_names():
    model = fixed("I(arm == 'drug')", {"I(arm == 'drug')": np.log(2)})
    for arm, rate in (("placebo", 1), ("drug", 2)):
        survival = ff.predict(model, {"arm": [arm]}, times=[1])["survival"]
        assert survival.iloc[0] == pytest.approx(np.exp(-rate))
    with pytest.warns(ff.DataWarning, match="'drug', but the table has 'Drug'"):
        ff.predict(model, {"arm": ["Drug"]}, times=[1])


@pytest.mark.parametrize(
    "formula",
    [
        "bs(x)",
        "bs(x, 4, lower_bound=0, upper_bound=99)",
        "bs(x, knots=[50], lower_bound=0)",
        "cc(x, 3)",
        "cr(x, knots=[50], lower_bound=0, upper_bound=99)",
        "I(center(x)**2)",
        "C(scale(x, 50) > 0)",
        "poly(x, 2)",
        "C(x, contr.poly)",
    ],
)
def test_a_fixed_model_learns_nothing_from_its_table(formula):
    with pytest.raises(ff.InputError, match="fixed model has none"):
        fixed_design(formula, {"x": [30, 40, 50, 60, 70]})


@pytest.mark.parametrize(
    "formula",
    [
        "bs(x, knots=[50], lower_bound=0, upper_bound=99)",
        "cr(x, knots=[50], lower_bound=0, upper_bound=99, constraints=None)",
        "scale(x, 50, 10)",
        "poly(x, 2, raw=True)",
        "C(x, contr.poly, levels=[30, 40, 90])",
    ],
)
def test_a_transform_that_is_written_out_suits_a_fixed_model(formula):
    alone, together = (fixed_design(formula, {"x": x}).columns for x in ([40], [40, 30, 90]))
    assert alone[:, 0] == pytest.approx(together[:, 0])


@pytest.mark.parametrize("strays", [["x"], ["?", "unknown"], ["?", "?", "unknown", "n.d."]])
def test_stray_cells_do_not_make_an_indicator_categorical(strays):
    with pytest.raises(ff.InputError, match=r"not a number in rows? 60.*C\(x\)"):
        build_design("x", {"x": ["0", "1"] * 30 + strays})


def test_stages_that_mix_numbers_and_letters_are_categories():
    assert len(build_design("x", {"x": ["1", "1", "2", "3a", "3b"] * 4}).names) == 3
