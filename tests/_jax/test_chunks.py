import jax
import numpy as np
import pytest

from jaxfusion._jax.chunks import chunked, serial
from tests.support.oracle import assert_close


@pytest.mark.parametrize("size", [3, 8, 11])
def test_equals_vmap_with_shared_arguments_and_nested_batches(size):
    rng = np.random.default_rng(0)
    matrices, vectors = rng.normal(size=(size, 2, 3)), rng.normal(size=(5, 3))
    product = chunked(lambda pair: pair["matrix"] @ pair["vector"], 4)
    inner = jax.vmap(lambda matrix, v: product({"matrix": matrix, "vector": v}), (0, None))
    found = jax.jit(jax.vmap(inner, (None, 0)))(matrices, vectors)
    assert_close(found, np.einsum("bij,aj->abi", matrices, vectors), 1e-14)


@pytest.mark.parametrize("wrap", [serial, lambda function: chunked(function, 2)])
def test_a_function_with_constants_in_a_batched_cond(wrap):
    shift, x = np.arange(3.0), np.arange(15.0).reshape(5, 3)

    def one(x):
        return jax.lax.cond(x[0] > 4, wrap(lambda x: x + shift), lambda x: x, x)

    assert_close(jax.jit(jax.vmap(one))(x), np.where(x[:, :1] > 4, x + shift, x), 0)
