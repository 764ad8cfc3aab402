"""Priors that are PyMC's objects run on a tape, and must equal PyMC's own densities."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

import frailtyfit as ff
from frailtyfit.core.tape.program import Program
from frailtyfit.inference import sampling
from frailtyfit.inference.graph import build, sampleable
from frailtyfit.inference.graph_density import GraphDensity

MODEL = ff.Frailty(ff.Weibull(), ff.Gamma(), "age + sex")
SPREAD, OFFSETS = pm.HalfNormal.dist(1), pm.Normal.dist(shape=2)
CASES = {
    "not centred": {
        "age": SPREAD * OFFSETS[0],
        "sex": OFFSETS.sum() * SPREAD**1.5,
        "variance": pm.Normal.dist(0, pm.Uniform.dist(1, 3)),
        "shape": pm.Flat.dist(),
    },
    "special functions": {
        "age": pm.Mixture.dist([0.3, 0.7], [pm.Normal.dist(0, 0.1), pm.Normal.dist(0, SPREAD)]),
        "sex": pm.StudentT.dist(nu=pm.Gamma.dist(2, 0.1), sigma=pm.HalfCauchy.dist(1)),
        "shape": pm.Gamma.dist(SPREAD, pm.Exponential.dist(1)),
        "rate": pm.Beta.dist(1, pm.InverseGamma.dist(3, 3)),
    },
    "cut off": {
        "age": pm.Laplace.dist(0, SPREAD),
        "sex": pm.TruncatedNormal.dist(0, SPREAD, lower=-3, upper=1),
        "shape": pm.Truncated.dist(pm.Gamma.dist(2, SPREAD), upper=3),
        "variance": pm.Normal.dist(50, SPREAD),  # one of PyMC's two formulas for its cut overflows
    },
}


@pytest.mark.parametrize("case", CASES)
def test_the_density_and_its_gradient_are_pymcs(case, kidney):
    graph = build(sampleable(MODEL, kidney, CASES[case]), data=False)
    model, density = graph.model, GraphDensity(graph)
    inputs = [model.rvs_to_values[x] for x in model.free_RVs]
    kept = model.replace_rvs_by_values([model[x] for x in (graph.theta, *graph.hyperparameters)])
    mode = pytensor.compile.Mode(linker="py", optimizer=None)
    expected = pytensor.function(inputs, [model.logp(), *kept], mode=mode)
    sizes = [x.size for x in density._starts]
    program = Program(lambda tape, point: density(tape, point)[1], sum(sizes))

    for point in np.random.default_rng(0).normal(0, 0.6, (3, sum(sizes))):
        parts = zip(np.split(point, np.cumsum(sizes)[:-1]), density._starts, strict=True)
        with np.errstate(all="ignore"):
            log_density, *values = expected(*(x.reshape(start.shape) for x, start in parts))
        theta, hyperparameters = density.values(point)
        for found, wanted in zip([theta, *hyperparameters.values()], values, strict=True):
            np.testing.assert_allclose(found, wanted, rtol=1e-10, atol=1e-12)
        value, gradient = program(point)
        assert value == pytest.approx(log_density, rel=1e-9)
        steps = 1e-5 * np.eye(len(point))
        differences = [(program(point + x)[0] - program(point - x)[0]) / 2e-5 for x in steps]
        np.testing.assert_allclose(gradient, differences, rtol=1e-5, atol=1e-5)


def test_a_mixture_far_from_its_components_does_not_underflow():
    data = ff.Cohort({"t": [1, 2, 3], "x": [0, 1, 0]}, time="t")
    narrow = pm.Mixture.dist([0.5, 0.5], [pm.Normal.dist(0, 0.01), pm.Normal.dist(0, 0.02)])
    priors = sampleable(ff.Frailty(ff.Exponential(1), formula="x"), data, {"x": narrow})
    density = GraphDensity(build(priors, data=False))
    found = Program(lambda tape, point: density(tape, point)[1], 1)(np.array([2.0]))
    assert found[0] == pytest.approx(np.log(0.5) + stats.norm.logpdf(2, 0, 0.02))
    assert found[1] == pytest.approx([-2 / 0.02**2])


@pytest.mark.sampling
@pytest.mark.filterwarnings("ignore::frailtyfit.SamplingWarning")
def test_only_priors_that_no_tape_holds_are_compiled(kidney, monkeypatch):
    def compiled(*_):
        raise RuntimeError("compiled")

    monkeypatch.setattr(sampling, "_sample_compiled", compiled)
    short = {"draws": 10, "tune": 20, "chains": 1, "seed": 1}
    result = ff.sample(MODEL, kidney, priors=CASES["not centred"], **short)
    assert len(result.hyperparameters()) == 4
    joint = pm.MvNormal.dist([0, 0], [[1, 0.5], [0.5, 1]])
    with pytest.raises(RuntimeError, match="compiled"):
        ff.sample(MODEL, kidney, priors={"age": joint[0], "sex": joint[1]}, **short)
