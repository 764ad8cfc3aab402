import contextlib
import pickle
import subprocess
import sys

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import frailtyfit as ff
from frailtyfit.data.design import build_design, formula_columns

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "age": RNG.uniform(30, 80, 90),
        "dose": RNG.integers(1, 9, 90),
        "sex": RNG.integers(1, 3, 90),
        "arm": RNG.choice(["a", "b", "c"], 90).astype(object),
        "stage": pd.Categorical(RNG.choice(["low", "high"], 90), categories=["low", "high"]),
        "smoker": RNG.random(90) < 0.4,
        "body mass": RNG.normal(25, 3, 90),
    }
)


def assert_as_formulaic(formula):
    design, theirs = (
        build_design(formula, TABLE, check=False),
        formulaic.model_matrix(formula, TABLE),
    )
    assert design.names == tuple(theirs.columns[1:])
    assert_allclose(design.columns.T, theirs.to_numpy(dtype=float)[:, 1:], atol=1e-12)
    assert design.columns.flags.c_contiguous
    return design


@pytest.mark.parametrize(
    "formula",
    [
        "age + dose + smoker",
        "arm + stage + C(sex) + C(smoker)",
        "(age + arm + stage)**2",
        "arm / age",
        "`body mass` + log(`body mass`) + Q('body mass'):age",
        "bs(age, df=5) + poly(dose, 2):stage",
        "cr(age, df=3, constraints='center')",
        "center(age) + scale(np.log(dose)) + I(center(age)**2)",
        "I(age > 50) + I(arm == 'b') + I((age > 40) & (dose < 3)) + {age / 10}",
        "C(arm, contr.treatment('b')) + C(dose, Treatment(reference=3))",
        "C(arm, contr.sum) + C(dose, contr.poly) + C(stage, contr.helmert)",
        "C(arm, levels=['c', 'a', 'b']) + C(age > 60)",
    ],
)
def test_agrees_with_formulaic_and_keeps_its_state(formula):
    design = assert_as_formulaic(formula)
    expected = design.columns[:, 7:9].copy()
    del design.columns
    assert_allclose(pickle.loads(pickle.dumps(design)).apply(TABLE[7:9]), expected, atol=1e-12)


FACTORS = st.sampled_from(["age", "dose", "arm", "stage", "C(sex)"])


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.lists(FACTORS, min_size=1, max_size=3, unique=True), min_size=1, max_size=4))
def test_interactions_are_coded_as_formulaic_codes_them(terms):
    assert_as_formulaic(" + ".join(":".join(term) for term in terms))


def test_a_sum_of_columns_does_not_import_formulaic():
    code = (
        "import sys; from frailtyfit.data.design import build_design;"
        "build_design('a + b', {'a': [1, 2, 4], 'b': [1, 0, 1]});"
        "sys.exit('formulaic' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_names_follow_the_formula_whatever_the_table_calls_them():
    table = TABLE.rename(columns={"age": "AGE ", "dose": "alk.phos"}).astype({"sex": float})
    formula = "age + log(alk.phos) + C(sex) + body_mass - 1"
    assert formula_columns(formula, table) == ["AGE ", "alk.phos", "sex", "body mass"]
    assert build_design(formula, table).names == (
        "age",
        "log(alk.phos)",
        "C(sex)[T.2]",
        "body_mass",
    )
    assert build_design(None, table).columns.shape == (0, 90)
    assert len(build_design("cr(age, df=3)", table).names) == 3


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("agee", "Did you mean 'age'"),
        ("age + I(0 * age)", r"'I\(0 \* age\)' is constant"),
        ("C(age > 0)", "constant"),
        ("age + dose + sex + I(age - 2 * sex)", "collinear with 'age', 'sex',"),
        ("log(dose - 1)", "'dose' makes log.* undefined in rows"),
        ("I(log(dose - 2) > 0)", "undefined"),
        ("log(arm)", "holds text"),
        ("I(arm == 'd')", "no 'arm' value 'd'"),
        ("C(arm, levels=['a', 'b'])", "level that .* does not know"),
        ("C(arm, Treatment('z'))", "no level"),
        ("age^2", r"I\(x\*\*2\)"),
        ("I(age^2)", r"\*\* rather than"),
        ("dose ~ age", "only the covariates"),
        ("age + strata(sex)", "strata= to the Cohort"),
        ("age +* (", "Cannot read"),
        ("C(age):C(`body mass`)", "past the limit of 500"),
        ("poly(age, 10000000)", "limited to 50"),
        ("bs(age, df=10**9)", "limited to 50"),
        ("I(age ** 999)", "limit of 16"),
        ("I(age + 9 ** 9 ** 9 ** 9)", "infinite"),
        ("I(age + 'a' * 10 ** 12)", "not a number"),
        ("*".join(f"x{i}" for i in range(40)), "past the limit"),
        ("I(" + "-" * 100 + "age)", "nested"),
        ("(" * 3000 + "age" + "+x)" * 1000, "formula"),
    ],
)
def test_refusals(formula, message):
    with pytest.raises(ff.InputError, match=message):
        build_design(formula, TABLE)


@pytest.mark.parametrize(
    "code",
    [
        "open({path!r}, 'w')",
        "I(__import__('pathlib').Path({path!r}).touch())",
        "np.savetxt({path!r}, age)",
        "age.to_csv({path!r})",
        "I([open({path!r}, 'w') for _ in age])",
        "I((lambda: open({path!r}, 'w'))())",
        "C(arm, levels=open({path!r}, 'w'))",
        "center(age, **dict(a=open({path!r}, 'w')))",
        "I(age.__class__.__init__.__globals__)",
    ],
)
def test_a_formula_cannot_run_code(code, tmp_path):
    formula = code.format(path=str(tmp_path / "ran"))
    for use in (build_design, formula_columns):
        with pytest.raises(ff.InputError):
            use(formula, TABLE)
    assert not (tmp_path / "ran").exists()


LEAVES = st.sampled_from(["age", "arm", "stage", "2", "'a'", "None", "[1, 2]", "contr.sum"])
SHAPES = ["C({}, {})", "I({} > {})", "bs({}, {})", "poly({}, {})", "I({} in {})", "scale({}, {})"]
SHAPES += ["{}:{}", "I({} * {})", "maximum({}, {})", "Treatment({}, {})", "C({}, levels={})"]


@settings(derandomize=True, max_examples=400, deadline=None)
@given(
    st.recursive(
        LEAVES, lambda s: st.builds(str.format, st.sampled_from(SHAPES), s, s), max_leaves=4
    )
)
def test_any_formula_gives_finite_columns_or_a_message(formula):
    with contextlib.suppress(ff.InputError):
        assert np.isfinite(build_design(formula, TABLE).columns).all()


def test_an_identifier_is_refused_as_a_category():
    with pytest.raises(ff.InputError, match="20,000 categories.*cluster="):
        build_design("C(id)", {"id": np.arange(20_000)}, check=False)


def test_a_stray_word_does_not_make_numbers_categorical():
    with pytest.raises(ff.InputError, match=r"not a number in row 2 .*'old'.*C\(age\)"):
        build_design("age", {"age": ["50", "61", "old", "47"]})


def test_nearly_equal_labels_are_pointed_out():
    with pytest.warns(ff.DataWarning, match="'Male' and 'male'"):
        build_design("sex", {"sex": ["male", "Male", "female"]})


def test_new_rows():
    design = build_design("age + arm + C(sex)", TABLE)
    row = {"Age": ["50"], "arm": ["c"], "sex": ["2"]}
    assert design.apply(row).ravel().tolist() == [50, 0, 1, 1]
    for change, message in [
        ({"arm": ["z"]}, "'z'. Its levels are 'a', 'b', 'c'"),
        ({"arm": [None]}, "'arm' has missing values"),
        ({"Age": [np.nan]}, "'Age' has missing values"),
    ]:
        with pytest.raises(ff.InputError, match=message):
            design.apply(row | change)
    with pytest.raises(ff.InputError, match="no column 'arm'"):
        design.apply({"age": [1], "sex": [1]})
