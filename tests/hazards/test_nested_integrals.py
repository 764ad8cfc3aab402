"""The integrals of nested frailty, against dense grids that know nothing of them."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

import frailtyfit as ff
from frailtyfit.core.arrays import NUMPY
from frailtyfit.hazards.members import Members

KINDS = {"gamma": ff.Gamma, "log-normal": ff.LogNormalFrailty}
every_pair = pytest.mark.parametrize(("outer", "inner"), list(itertools.product(KINDS, repeat=2)))


def nested(outer, inner, *variances):
    law = ff.Nested(KINDS[outer](variances[0]), KINDS[inner](variances[1]))
    return law, law._floored(law._fixed())


def log_density(kind, variance, u):
    if kind == "gamma":
        return stats.loggamma.logpdf(u - np.log(variance), 1 / variance)
    spread = np.log1p(variance)
    return stats.norm.logpdf(u, -spread / 2, np.sqrt(spread))


def grid(kind, variance, points):
    """Log frailties, and the log of the chance that each stands for."""
    core = min(np.sqrt(variance), 2)
    left = 12 * np.sqrt(variance) + 40 * variance * (kind == "gamma")
    right = min(14 * np.sqrt(variance), 16)
    x = np.linspace(-np.arcsinh(left / core), np.arcsinh(right / core), points)
    u = core * np.sinh(x)
    return u, special.log_softmax(log_density(kind, variance, u) + np.log(np.cosh(x)))


def log_inner(kind, variance, k, s):
    """log E[V^k exp(-s V)]."""
    if kind == "gamma":
        a = 1 / variance
        return np.log1p(np.arange(k) / a).sum() - (a + k) * np.log1p(s / a)
    v, log_chances = grid(kind, variance, 150)
    return special.logsumexp(log_chances + k * v - s[:, None] * np.exp(v), axis=1)


def log_joint(outer, inner, variances, people, points=600):
    """Outer log frailties, and the log chance of each with (events, entry, exit, repeats)."""
    u, total = grid(outer, variances[0], points)
    for k, before, s, repeats in people:
        alive = log_inner(inner, variances[1], k, s * np.exp(u))
        seen = log_inner(inner, variances[1], 0, before * np.exp(u)) if before else 0
        total = total + repeats * (k * u + alive - seen)
    return u, total


def one_cluster(people):
    k, before, s, repeats = np.transpose(people)
    k, before, s = (np.repeat(x, repeats.astype(int)) for x in (k, before, s))
    first = np.zeros(1, dtype=int)
    return Members(first, first, k.astype(int), s - before, before if before.any() else None)


CLUSTERS = {
    "no events": [(0, 0, 0.3, 2)],
    "family": [(1, 0, 0.2, 1), (0, 0, 3.0, 1), (4, 0, 1.5, 1)],
    "huge": [(1, 0, 0.1, 1500), (0, 0, 0.6, 2500), (3, 0, 0.9, 200)],
    "recruited": [(1, 0.8, 1.0, 30), (0, 2.0, 3.0, 20), (0, 0, 0.4, 5)],
}


@every_pair
@pytest.mark.parametrize("variances", [(0.3, 1), (1e-6, 2), (2, 1e-6), (15, 6)], ids=str)
def test_a_clusters_likelihood_is_its_double_integral(outer, inner, variances):
    law, p = nested(outer, inner, *variances)
    for name, people in CLUSTERS.items():
        joint = log_joint(outer, inner, variances, people, 1500 if name == "huge" else 400)[1]
        found = law._log_cluster(NUMPY, one_cluster(people), p)
        assert found[0] == pytest.approx(special.logsumexp(joint), abs=2e-6), name


@every_pair
@pytest.mark.parametrize("variances", [(0.3, 1), (1, 1), (1e-6, 2), (5, 0.1)], ids=str)
def test_one_persons_survival_and_moments(outer, inner, variances):
    law, p = nested(outer, inner, *variances)
    s = np.array([1e-4, 0.1, 1, 7, 60])
    exact = [
        [special.logsumexp(log_joint(outer, inner, variances, [(k, 0, x, 1)], 200)[1]) for x in s]
        for k in range(4)
    ]
    alive, *moments = law._survivors(np.log(s), p, 2)
    assert alive == pytest.approx(exact[0], rel=2e-6)
    moments.append(law.log_moment(NUMPY, 3, np.log(s), p))
    assert np.array(moments) == pytest.approx(np.subtract(exact[1:], exact[0]), abs=2e-5)


def test_the_far_tail_of_two_gammas_is_tricomis_function():
    """E exp(-s U V) = x^a U(a, a - b + 1, x), where x = a b / s for shapes a and b."""
    for a, b in [(0.5, 0.5), (0.2, 3.3), (2.0, 0.7)]:
        law, p = nested("gamma", "gamma", 1 / a, 1 / b)
        log_s = np.array([5.0, 20, 60, 95])
        x = a * b * np.exp(-log_s)
        exact = a * np.log(x) + np.log(special.hyperu(a, a - b + 1, x))
        assert law.log_laplace(NUMPY, log_s, p) == pytest.approx(exact, rel=2e-6)


@every_pair
def test_a_variance_of_zero_leaves_the_other_law(outer, inner):
    log_s = np.array([-400.0, -30, -2, 0, 3, 12])
    for variances, alone in (((0.7, 0), KINDS[outer]), ((0, 0.7), KINDS[inner])):
        law, p = nested(outer, inner, *variances)
        expected = alone(0.7)._survivors(log_s, {"variance": 0.7}, 2)
        found = law._survivors(log_s, p, 2)
        assert found[0] == pytest.approx(expected[0], rel=2e-6, abs=0)
        assert np.array(found[1:]) == pytest.approx(np.array(expected[1:]), abs=2e-5)
    law, p = nested(outer, inner, 0, 0)
    assert law.log_laplace(NUMPY, log_s, p) == pytest.approx(-np.exp(log_s), rel=2e-6, abs=0)


@every_pair
@pytest.mark.parametrize("variances", [(0.4, 1), (1, 0.01)], ids=str)
def test_a_members_frailty_given_the_cluster(outer, inner, variances):
    law, p = nested(outer, inner, *variances)
    people = CLUSTERS["family"]
    members, p = one_cluster(people), {name: np.full((1, 1, 1), x) for name, x in p.items()}
    members = Members(members.starts, members.kinds, members.events, members.exposure[None, None])
    (v, prior), focus = grid(inner, variances[1], 700), np.arange(3)
    distribution = law._member_distribution(members, focus, p)
    means = law._member_survivors(members, focus, np.zeros((1, 1, 3)), p)[1].ravel()
    for i, (k, _, s, _) in enumerate(people):
        u, others = log_joint(outer, inner, variances, people[:i] + people[i + 1 :], 700)
        z = np.exp(u[:, None] + v)
        chances = special.softmax(others[:, None] + prior + k * np.log(z) - s * z)
        assert np.exp(means[i]) == pytest.approx((chances * z).sum(), rel=1e-5)
        order = np.argsort(z, axis=None)
        ends = z.ravel()[order][np.searchsorted(chances.ravel()[order].cumsum(), [0.025, 0.975])]
        assert distribution(ends, np.array([i, i]))[0] == pytest.approx([0.025, 0.975], abs=0.002)


def test_clusters_that_survived_are_drawn_from_their_own_law():
    law, p = nested("gamma", "log-normal", 0.8, 0.5)
    pairs, exposure = 4000, np.array([0.5, 2.0])
    starts = 2 * np.arange(pairs)
    members = Members(starts, 0 * starts, np.zeros(2 * pairs, int), np.tile(exposure, pairs))
    first, second = law._sample_members(np.random.default_rng(1), members, p).reshape(-1, 2).T

    def log_moment(j, k):
        people = [(j, 0, exposure[0], 1), (k, 0, exposure[1], 1)]
        return special.logsumexp(log_joint("gamma", "log-normal", (0.8, 0.5), people)[1])

    for j, k in [(1, 0), (0, 1), (1, 1)]:
        drawn = first**j * second**k
        expected = np.exp(log_moment(j, k) - log_moment(0, 0))
        assert drawn.mean() == pytest.approx(expected, abs=4 * stats.sem(drawn))


def test_kendalls_taus_are_those_of_simulated_times():
    rng, size = np.random.default_rng(2), 40_000
    shared = rng.gamma(2, 0.5, size)
    own = rng.lognormal(0, np.sqrt(np.log(3)), (2, size))
    first, again, other = rng.exponential(size=(3, size)) / (shared * own[[0, 0, 1]])
    taus = ff.kendall_tau(ff.Nested(ff.Gamma(0.5), ff.LogNormalFrailty(2)))
    assert taus["tau[outer]"] == pytest.approx(stats.kendalltau(first, other)[0], abs=0.01)
    assert taus["tau[inner]"] == pytest.approx(stats.kendalltau(first, again)[0], abs=0.01)
    alone = ff.kendall_tau(ff.Nested(ff.Gamma(3), ff.Gamma(0)))
    assert alone.tolist() == pytest.approx([0.6, 0.6], abs=1e-6)
