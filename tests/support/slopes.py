"""Gradients against differences of something other than the code that gave them."""

import jax
import jax.numpy as jnp
import numpy as np

from tests.support.contract import random_direction
from tests.support.oracle import Oracle, assert_close


def assert_slopes(gradient, function, point, tolerance=1e-6, step=1e-5):
    """A gradient against central differences of `function`, in a random direction of each leaf."""
    leaves, structure = jax.tree.flatten(jax.tree.map(np.asarray, point))
    tangents, found, expected = jax.tree.leaves(random_direction(point)), [], []
    for i, (slope, tangent) in enumerate(zip(jax.tree.leaves(gradient), tangents, strict=True)):
        up, down = (
            function(structure.unflatten([*leaves[:i], leaves[i] + h * tangent, *leaves[i + 1 :]]))
            for h in (step, -step)
        )
        found.append(np.sum(np.asarray(slope) * tangent))
        expected.append((up - down) / (2 * step))
    assert_close(found, expected, tolerance)


def assert_gradient_matches_oracle(verb, method, model, y, inputs=None):
    """The gradient of every result of `jf.filter` or `jf.smooth`. The oracle is smooth across a
    singular covariance, so the directions may raise its rank."""

    def loss(model):
        found = verb(model, y, method, inputs=inputs, throw=False)
        return found.log_likelihood + jnp.sin(found.mean).sum() + found.cov.sum()

    def expected(model):
        oracle = Oracle(model, y, inputs)
        mean, cov = getattr(oracle, verb.__name__)()
        return oracle.log_likelihood() + np.sin(mean).sum() + cov.sum()

    assert_slopes(jax.jit(jax.grad(loss))(model), expected, model)
