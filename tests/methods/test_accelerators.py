"""Every method and its gradient lower for CUDA and TPU, without the CPU's tuning."""

import inspect

import jax
import numpy as np
import pytest

import jaxfusion as jf
from tests.support.nonlinear import OnFunctions

MODEL = jf.examples.identical_sensors()
METHODS = {
    "WeightedMeasurement": jf.WeightedMeasurement,
    "WeightedMeasurement factor": lambda: jf.WeightedMeasurement(factor=[[1, 0]]),
    "Centralized": jf.Centralized,
    "Sequential": jf.Sequential,
    "PeiRadman": jf.PeiRadman,
    "FixedGain": jf.FixedGain,
    "SquareRoot": jf.SquareRoot,
    "ParallelScan": jf.ParallelScan,
    "Assuming": lambda: jf.Assuming(MODEL),
    "IMM": lambda: jf.IMM([MODEL, MODEL.dynamics], [[0.9, 0.1], [0.2, 0.8]]),
    "Extended": lambda: OnFunctions(jf.Extended(iterations=2)),
    "Unscented": lambda: OnFunctions(jf.Unscented()),
    "Gated": lambda: jf.Gated(),
    "Constrained": lambda: jf.Constrained([[1, 1]], 1.0, lower=0.0),
    "Multiscale": lambda: jf.Multiscale([[1, 1]], 1.0, block=2),
    "RobustFilter": lambda: jf.robust_filter(MODEL, jf.examples.uncertain_sensors()),
    **{
        f"TrackFusion {rule}": lambda rule=rule: jf.TrackFusion(rule)
        for rule in ("optimal", "scalar", "intersection", "naive", "information")
    },
}


def test_every_method_is_listed():
    classes = [value for value in vars(jf).values() if inspect.isclass(value)]
    methods = {c.__name__ for c in classes if issubclass(c, jf.AbstractMethod)}
    methods -= {"AbstractMethod", "AbstractRecursiveMethod", "AbstractWrapper"}
    assert methods == {name.split()[0] for name in METHODS}


def assert_lowers(verb, model, method):
    def loss(model, y):
        estimate = verb(model, y, method, throw=False)
        return estimate.mean.sum() + estimate.cov.sum()

    both = jax.jit(
        lambda *leaves: jax.tree.leaves(jax.value_and_grad(loss, (0, 1))(*rebuild(leaves)))
    )
    leaves, structure = jax.tree.flatten((model, np.ones((2, 2, model.reading_size))))

    def rebuild(leaves):
        return jax.tree.unflatten(structure, leaves)

    text = jax.export.export(both, platforms=["cuda", "tpu"])(*leaves).mlir_module()
    assert "stablehlo" in text
    for unwanted in ("xla_cpu", "@lapack", "callback"):
        assert unwanted not in text


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_filter_lowers(name):
    assert_lowers(jf.filter, MODEL, METHODS[name]())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["WeightedMeasurement", "SquareRoot"])
def test_large_smoother_lowers(name):
    eye = np.eye(20)
    model = jf.Model(jf.Dynamics(eye, eye), [eye] * 2, np.eye(40), jf.Gaussian(eye[0], eye))
    assert_lowers(jf.smooth, model, METHODS[name]())
