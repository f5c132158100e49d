"""What every method that claims the optimal estimate must do.

A method gets these tests from a subclass that names it: see `tests/methods/test_contract.py`.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxfusion as jf
from tests.support.models import random_problem, small_model
from tests.support.oracle import Oracle, assert_close, assert_moments

nan = np.nan
seeds = st.integers(0, 2**32 - 1)


def assert_matches_oracle(problem, method=None, tolerance=1e-9):
    model, y, inputs = problem
    oracle, filtered = Oracle(*problem), jf.filter(model, y, method, inputs=inputs)
    assert_moments(filtered, oracle.filter(), tolerance)
    assert_close(filtered.log_likelihood, oracle.log_likelihood(), tolerance)
    assert_moments(jf.smooth(model, y, method, inputs=inputs), oracle.smooth(), tolerance)


def random_direction(tree, seed=0):
    """A random tangent of a model that is symmetric wherever the model is."""
    rng = np.random.default_rng(seed)

    def like(leaf):
        leaf, tangent = np.asarray(leaf), rng.normal(size=leaf.shape)
        square = leaf.ndim > 1 and leaf.shape[-1] == leaf.shape[-2]
        return (tangent + tangent.mT) / 2 if square and np.allclose(leaf, leaf.mT) else tangent

    return jax.tree.map(like, tree)


def assert_gradient(function, point, tolerance=1e-6, step=1e-5):
    """The reverse-mode gradient against central differences, in a random direction of each leaf."""
    both = jax.jit(jax.value_and_grad(function))
    leaves, structure = jax.tree.flatten(point)
    slopes = jax.tree.leaves(both(structure.unflatten([np.asarray(a) for a in leaves]))[1])
    found, expected = [], []
    for i, tangent in enumerate(jax.tree.leaves(random_direction(point))):

        def moved(h, i=i, tangent=tangent):
            new = [np.asarray(a) + (h * tangent if j == i else 0) for j, a in enumerate(leaves)]
            return both(structure.unflatten(new))[0]

        found.append(np.sum(slopes[i] * tangent))
        expected.append((moved(step) - moved(-step)) / (2 * step))
    assert_close(found, expected, tolerance)
