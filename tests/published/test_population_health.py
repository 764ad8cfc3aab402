"""Mullahy (2000), at the values recomputed from the paper's inputs."""

import numpy as np
import pytest
from scipy import special

import frailtyfit as ff

A = {"q": [0.5, 0.9, 1], "life": [6, 10, 20]}
B = {"q": [0.75, 0.8, 0.85], "life": [13, 12, 11]}
EXHIBIT = {"x": [0, 1, 0, 1], "z": [0, 0, 1, 1], "q": [0.8, 1, 0.8, 0.9], "life": [10, 30, 5, 20]}
# By latent correlation: the mean of quality x life, and the correlation of the two.
TABLE_3 = {
    "-0.9": (1.2856249, -0.570827646),
    "-0.5": (2.19714849, -0.362766735),
    "-0.1": (2.92315589, -0.074528403),
    "+0": (3.09471748, 0.0),
    "+0.1": (3.2659746, 0.0743961325),
    "+0.5": (3.98392185, 0.359386036),
    "+0.9": (4.86880721, 0.559783106),
}


def close(value):
    return pytest.approx(value, rel=1e-6, abs=1e-12)


def covariance(table, **options):
    return ff.health.covariance(table, quality="q", life="life", **options)


@pytest.mark.parametrize(
    ("people", "expected"),
    [
        pytest.param(A, [9.6, 10.6666667], id="m00-three-person-a"),
        pytest.param(B, [9.6, 9.56666667], id="m00-three-person-b"),
    ],
)
def test_three_people(people, expected):
    assert covariance(people).loc["all", ["product_of_means", "mean_product"]].tolist() == close(
        expected
    )


def test_the_three_people_are_ranked_by_one_order_only():
    result = ff.health.dominance(A, B, ["q", "life"])["dominant"]
    assert result[result != "neither"].to_dict() == {(2, "substitutes"): "second"}


@pytest.mark.parametrize(
    ("known_by", "products"),
    [
        pytest.param({}, [8, 30, 4, 18], id="m00-exhibit-b"),
        pytest.param({"quality_by": "x", "life_by": "z"}, [16, 19, 10, 11.875], id="m00-exhibit-c"),
    ],
)
def test_exhibit(known_by, products):
    assert covariance(EXHIBIT, by=["z", "x"], **known_by)["mean_product"].tolist() == close(
        products
    )


def table_1(printed=False):
    """The excerpt, with one band for ages 10 to 80 that has what the first row's totals leave.

    With `printed`, each band's healthy years are the paper's, which it rounds to whole numbers.
    """
    table = ff.load_dataset("yhl_excerpt").set_index("age_start")
    if printed:
        table["mean_quality"] = table["quality_adjusted_person_years"] / table["person_years"]
    table = table[["survivors", "person_years", "mean_quality"]].astype(float)
    years = 75.4 * 100_000 - table["person_years"].sum()
    healthy = 6403748 - table["person_years"] @ table["mean_quality"]
    table.loc[10] = [98770, years, healthy / years]  # its survivors enter no figure
    result = ff.health.sullivan(
        table.reset_index(),
        age="age_start",
        survivors="survivors",
        person_years="person_years",
        quality="mean_quality",
        widths=[5, 5, 5, 5, 70],
    )
    return result.assign(onward=result["healthy_years"] * table["survivors"])


def test_m00_t1_col5():
    onward = table_1()["onward"]
    own = onward - onward.shift(-1, fill_value=0)
    assert own[[0, 5, 80, 85]].tolist() == close([465368.62, 459559.5, 124649.91, 98696.73])


def test_m00_t1_col6():
    assert table_1()["onward"][[5, 80, 85]].tolist() == close([5938379.38, 223346.64, 98696.73])


def test_m00_t1_yhl():
    found = table_1(printed=True)["healthy_years"][[0, 5, 80, 85]]
    assert found.tolist() == close([64.03748, 60.0503489, 4.73513823, 3.09472595])


@pytest.mark.parametrize(
    ("age", "years"),
    [
        pytest.param(5, 71.2400344, id="m00-t1-e5"),
        pytest.param(80, 8.29757463, id="m00-t1-e80"),
        pytest.param(85, 6.0680735, id="m00-t1-e85"),
        pytest.param(85, 6.0680735, id="m00-mean-life-85"),
    ],
)
def test_life_expectancy(age, years):
    assert table_1().loc[age, "life_years"] == close(years)


@pytest.fixture(scope="module")
def pooled():
    """Table 2's cells pooled: the covariance between them, and the mean product within them."""
    cells = ff.load_dataset("hale_by_age_sex_1994").rename(columns={"mean_life_expectancy": "life"})
    between = covariance(cells.assign(q=cells["product_of_means"] / cells["life"]), weights="n")
    return between.loc["all"], ff.health.summarise(cells, "mean_product", weights="n").loc["all"]


def test_m00_t2_n(pooled):
    assert pooled[0]["weight"] == 47719


def test_m00_hale_mean_product(pooled):
    assert pooled[1]["mean"] == close(28.6269872)


def test_m00_hale_product_of_means(pooled):
    assert pooled[0]["product_of_means"] == close(27.7346209)


def test_m00_hale_covariance(pooled):
    assert pooled[1]["mean"] - pooled[0]["product_of_means"] == close(0.892366262)


def simulated(rho):
    """The paper's population, as weighted Gauss-Hermite points in place of a random sample."""
    nodes, weights = special.roots_hermitenorm(120)
    u1, u3 = (x.ravel() for x in np.meshgrid(nodes, nodes))
    alpha = rho / np.sqrt(1 - rho**2)
    table = {
        "life": 6.0680735 * np.exp(u1 - 0.5),
        "q": special.ndtr(special.ndtri(0.51) * np.sqrt(2 + alpha**2) + alpha * u1 + u3),
        "weight": np.outer(weights, weights).ravel(),
    }
    return covariance(table, weights="weight").loc["all"]


@pytest.mark.parametrize("rho", TABLE_3, ids="m00-t3-yhl-{}".format)
def test_simulated_healthy_years(rho):
    assert simulated(float(rho))["mean_product"] == close(TABLE_3[rho][0])


@pytest.mark.parametrize("rho", TABLE_3, ids="m00-t3-corr-{}".format)
def test_simulated_correlation(rho):
    assert simulated(float(rho))["correlation"] == close(TABLE_3[rho][1])
