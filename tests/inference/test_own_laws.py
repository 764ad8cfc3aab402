"""A law that gives only what the contributing guide asks for, against its bundled twin."""

import functools
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff
from frailtyfit.hazards.base import Law, Parameter


@dataclass(frozen=True, repr=False)
class PlainGamma(Law):
    power: float | None = None  # the variance, under a name that means something else elsewhere

    def parameters(self):
        return (Parameter("power", self.power, spread=2.25, edges=(-1,)),)

    def log_laplace(self, xp, log_s, p):
        return -xp.softplus(log_s + xp.log(p["power"])) / p["power"]

    def log_moment(self, xp, k, log_s, p):
        rising = sum(xp.log1p(j * p["power"]) * (j < k) for j in range(1, np.max(k)))
        return rising - k * xp.softplus(log_s + xp.log(p["power"]))

    def sample(self, rng, size, p):
        return rng.gamma(1 / p["power"], p["power"], size)


class GammaWithKernel(PlainGamma):
    def _log_kernel(self, xp, u, p):
        return (u - xp.exp(u)) / p["power"]


@dataclass(frozen=True, repr=False)
class Disguised(Law):
    """A bundled law, with all but the four required methods hidden."""

    law: Law

    def parameters(self):
        return ()

    def log_laplace(self, xp, log_s, p):
        return self.law.log_laplace(xp, log_s, self.law._fixed())

    def log_moment(self, xp, k, log_s, p):
        return self.law.log_moment(xp, k, log_s, self.law._fixed())

    def sample(self, rng, size, p):
        return self.law.sample(rng, size, self.law._fixed())


@functools.cache
def cohort(kind):
    rng = np.random.default_rng(4)
    sizes = [60] * 6 if kind == "large" else [3] * 40
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    frailty = rng.gamma(1.5, 1 / 1.5, len(sizes))
    if kind == "large":
        frailty[0] = 80  # far beyond any sample of the law
    time = rng.exponential(5 / frailty[cluster])
    rows = pd.DataFrame({"cluster": cluster, "lower": time.clip(max=8)})
    rows["upper"] = np.where(time < 8, time, np.inf)
    if kind == "intervals":
        rows["lower"] = 2 * np.floor(rows["lower"] / 2)
        rows["upper"] = np.where(time < 8, rows["lower"] + 2, np.inf)
    return ff.Cohort.from_intervals(rows, lower="lower", upper="upper", cluster="cluster")


def fitted(law, kind):
    return ff.fit(ff.Frailty(ff.Exponential(), law), cohort(kind))


def assert_alike(found, expected, rtol):
    for name in expected.select_dtypes("float"):
        np.testing.assert_allclose(found[name], expected[name], rtol, atol=2e-4, err_msg=name)


@pytest.mark.parametrize("kind", ["exact", "intervals"])
def test_a_plain_gamma_law_gives_what_the_bundled_one_does(kind):
    own, bundled = fitted(PlainGamma(), kind), fitted(ff.Gamma(), kind)
    for draws in (0, 20):
        assert_alike(ff.frailties(own, draws=draws), ff.frailties(bundled, draws=draws), 0.02)
    rows = pd.DataFrame({"cluster": [0, 7]})
    ahead = [
        ff.predict(x, rows, times=[2, 20], cluster="cluster", draws=20) for x in (own, bundled)
    ]
    assert_alike(*ahead, 0.02)
    assert_alike(ff.residuals(own), ff.residuals(bundled), 0.005)
    np.testing.assert_allclose(ff.kendall_tau(own), ff.kendall_tau(bundled), rtol=1e-4)


def test_a_kernel_replaces_the_samples():
    own, bundled = fitted(GammaWithKernel(), "exact"), fitted(ff.Gamma(), "exact")
    assert_alike(ff.frailties(own, draws=20), ff.frailties(bundled, draws=20), 0.001)


@pytest.mark.parametrize("kind", ["exact", "large"])
@pytest.mark.parametrize(
    "law",
    [
        ff.Gamma(1e-4),
        ff.Gamma(6),
        ff.InverseGaussian(0.8),
        ff.LogNormalFrailty(0.5),
        ff.PowerVariance(0.7, -0.5),
        ff.PositiveStable(0.3),
    ],
    ids=repr,
)
def test_other_laws_need_no_density_either(law, kind):
    own, bundled = (ff.frailties(fitted(x, kind), draws=0) for x in (Disguised(law), law))
    np.testing.assert_allclose(own["frailty"], bundled["frailty"], rtol=1e-4)
    assert_alike(own, bundled, 0.02)


@pytest.mark.parametrize("law", [PlainGamma(0), GammaWithKernel(0)], ids=repr)
def test_a_spread_of_zero_is_no_frailty_whatever_its_name(law):
    found = ff.frailties(fitted(law, "exact"), draws=0)
    np.testing.assert_allclose(found.drop(columns="events"), 1, rtol=1e-6)
    assert ff.kendall_tau(law)["tau"] == 0


def test_a_law_is_given_whole_numbers_of_events_without_clusters_too():
    people = ff.Cohort.from_intervals(cohort("exact").table, lower="lower", upper="upper")
    own, bundled = (
        ff.fit(ff.Frailty(ff.Exponential(), law), people) for law in (PlainGamma(1), ff.Gamma(1))
    )
    assert own.log_likelihood == pytest.approx(bundled.log_likelihood, rel=1e-9)
