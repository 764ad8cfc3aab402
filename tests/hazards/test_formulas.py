import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special

import frailtyfit as ff
from frailtyfit.core.arrays import NUMPY

BASELINES = [
    ff.Exponential(0.2),
    ff.Weibull(0.1, 0.6),
    ff.Gompertz(0.01, 0.3),
    ff.Gompertz(0.3, -0.2),
    ff.Gompertz(0.3, 0),
    ff.GompertzMakeham(0.01, 0.2, 0.05),
    ff.WeibullGompertz(0.1, 0.6, 0.01, 0.3),
    ff.Kannisto(0.01, 0.6),
    ff.Kannisto(2, -0.5, plateau=0.7),
    ff.Kannisto(0.3, 0),
    ff.LogLogistic(3, 2.5),
    ff.LogNormal(1, 0.4),
    ff.Piecewise([1, 4], [0.1, 0, 0.5]),
    ff.Spline([0.5, 2, 3, 8], 0.1, [0.7, 2.5, 1.1]),
]
LAWS = [
    ff.Gamma(0.7),
    ff.InverseGaussian(2),
    ff.LogNormalFrailty(1.5),
    ff.PositiveStable(0.3),
    ff.PowerVariance(0.8, 0.25),
    ff.PowerVariance(0.8, 0.001),
    ff.PowerVariance(1.2, -0.7),
    ff.Discrete([0, 0.5, 2], [0.1, 0.5, 0.4]),
]


@pytest.mark.parametrize("baseline", BASELINES, ids=repr)
@given(t=st.floats(0.05, 12))
def test_the_cumulative_hazard_integrates_the_hazard(baseline, t):
    p = baseline._fixed()
    with np.errstate(divide="ignore"):
        total = integrate.quad(
            lambda u: np.exp(baseline.log_hazard(NUMPY, np.array(u), p)),
            0,
            t,
            points=[0.5, 1, 2, 3, 4, 8],
        )[0]
    assert np.exp(baseline.log_cumulative(NUMPY, np.array(t), p)) == pytest.approx(total, rel=1e-7)


def test_a_spline_is_a_natural_cubic_in_log_time():
    spline, x = BASELINES[-1], np.linspace(-3, 4, 60)
    k = np.log(spline.knots)

    def cube(knot):
        return np.maximum(x - knot, 0) ** 3

    # The basis of Royston and Parmar (2002).
    lean = (k[-1] - k[1:-1]) / (k[-1] - k[0])
    basis = [
        x**0,
        x,
        *(
            cube(c) - a * cube(k[0]) - (1 - a) * cube(k[-1])
            for c, a in zip(k[1:-1], lean, strict=True)
        ),
    ]
    residual = np.linalg.lstsq(
        np.transpose(basis), spline.log_cumulative(NUMPY, np.exp(x), spline._fixed())
    )[1]
    assert residual[0] < 1e-20


@pytest.mark.parametrize("law", LAWS, ids=repr)
def test_transforms_agree_with_sampled_frailties(law):
    rng, p, s = np.random.default_rng(1), law._fixed(), 0.8
    z = law.sample(rng, 200_000, p)
    with np.errstate(divide="ignore"):
        exact = [np.exp(law._log_integral(NUMPY, k, np.log([s]), p))[0] for k in range(4)]
        survival, *moments = np.exp(np.ravel(law._survivors(np.log([s]), p, 2)))
        survivors = law._sample_survivors(rng, np.full(50_000, s), p)
    for k in range(4):
        terms = z**k * np.exp(-s * z)
        assert terms.mean() == pytest.approx(exact[k], abs=4 * terms.std() / np.sqrt(len(z)))
    np.testing.assert_allclose(
        [survival, *moments], [exact[0], *np.divide(exact[1:3], exact[0])], rtol=1e-10
    )
    assert survivors.mean() == pytest.approx(moments[0], abs=4 * survivors.std() / np.sqrt(50_000))


@given(st.floats(0.01, 40), st.floats(-8, 8), st.sampled_from([0, 1, 2, 7, 500]))
def test_closed_forms_for_any_number_of_events(v, log_s, k):
    s, args = np.exp(log_s), (NUMPY, np.array([k]), np.array([log_s]))
    gamma = (
        special.gammaln(1 / v + k)
        - special.gammaln(1 / v)
        + k * np.log(v)
        - (1 / v + k) * np.log1p(v * s)
    )
    assert ff.Gamma()._log_integral(*args, {"variance": v})[0] == pytest.approx(
        gamma, rel=1e-9, abs=1e-10
    )
    at_zero = ff.PowerVariance()._log_integral(*args, {"variance": v, "power": 0.0})
    assert at_zero[0] == pytest.approx(gamma, rel=1e-9, abs=1e-10)
    root = np.sqrt(1 + 2 * v * s)
    if np.isfinite(bessel := special.kve(k - 0.5, root / v) / special.kve(0.5, root / v)):
        expected = (1 - root) / v - k * np.log(root) + np.log(bessel)
        assert ff.InverseGaussian()._log_integral(*args, {"variance": v})[0] == pytest.approx(
            expected, rel=1e-9, abs=1e-10
        )


@pytest.mark.parametrize(
    "law",
    [
        ff.Gamma(0),
        ff.InverseGaussian(0),
        ff.LogNormalFrailty(0),
        ff.PositiveStable(0),
        ff.PowerVariance(0, 0.3),
    ],
    ids=repr,
)
def test_no_variance_is_no_frailty(law, kidney):
    plain, limit = (ff.fit(ff.Frailty(ff.Weibull(), x, "age"), kidney) for x in (None, law))
    assert limit.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-8)
    years = ff.assess(ff.Frailty(ff.Exponential(0.25), law), ff.HazardRatio(0.5)).summary()
    np.testing.assert_allclose(years["life_years"], [4, 8, 8, 8], rtol=1e-8)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ff.Weibull(shape=0), "shape must be above 0"),
        (lambda: ff.Gamma(-1), "variance must be a finite number at least 0"),
        (lambda: ff.Exponential("fast"), "must be a number"),
        (lambda: ff.PositiveStable(1), "tau must be below 1"),
        (lambda: ff.Piecewise([3, 2]), "must increase"),
        (lambda: ff.Piecewise([1], [0.1]), "needs 2 entries"),
        (lambda: ff.Spline(2, rate=1), "List the spline's knots"),
        (lambda: ff.Frailty(ff.Weibull), r"Write Weibull\(\)"),
        (lambda: ff.Frailty(ff.Gamma(), ff.Weibull()), "Expected a baseline"),
        (lambda: ff.Mixture([ff.Weibull()] * 2, [0.5, 0.6]), "add up to 1.1"),
        (lambda: ff.Mixture([ff.Weibull()] * 51), "from 1 to 50"),
    ],
)
def test_bad_parameters_are_refused(build, message):
    with pytest.raises(ff.InputError, match=message):
        build()
