"""Filtering about a point near the data, so that readings far from zero keep their digits.

A filter moves its mean by a fraction of each innovation. In float32, with a barometer near 101,325
Pa, such a step can be lost to round-off, and the fit would make up for that with a wrong `Q`.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfusion.models.diffuse import Diffuse
from jaxfusion.models.model import Model
from jaxfusion.models.priors import Gaussian
from jaxfusion.models.steps import changed, index_steps
from jaxfusion.types.data import Data


def find_centre(model: Model, readings: np.ndarray) -> Float[np.ndarray, " state"]:
    """A state `s` that is at rest and explains the readings: `F s = s`, `H s + offset = mean(y)`.

    It is the least-squares solution nearest to the prior mean. Only states with a `Gaussian` or
    flat prior move, since the others have mean zero.
    """
    n, m, first = model.state_size, model.reading_size, index_steps(model, 0)
    y = np.ma.masked_invalid(readings[..., :m].reshape(-1, m)).mean(0, dtype=float)
    y -= 0 if first.offset is None else np.asarray(first.offset)
    start, moves = np.zeros(n), np.zeros(n, bool)
    if isinstance(model.prior, Gaussian):
        start, moves = np.asarray(model.prior.mean, float), ~moves
    elif isinstance(model.prior, Diffuse):
        moves = model.prior.flat(n)
    H = np.asarray(first.sensor_matrix)[~np.ma.getmaskarray(y)]
    A = np.vstack([H, np.asarray(first.dynamics.transition) - np.eye(n)])
    return start + moves * np.linalg.lstsq(A * moves, np.r_[y.compressed(), [0] * n] - A @ start)[0]


def centred(model: Model, run: Data, s: Array, known: tuple[int, ...]) -> tuple[Model, Data]:
    """The same problem for the state `x - s`, which has the same likelihood for any `s`.

        (x - s)[t] = F (x - s)[t-1] + (B u + (F - I) s) + G w
        y - H s    = H (x - s) + offset + v

    The last columns of the readings hold the `known` states.
    """
    F, B = model.dynamics.transition, model.dynamics.control
    identity = np.eye(len(s), dtype=s.dtype)
    drift = jnp.broadcast_to(((F - identity) * s).sum(-1), (run.steps, len(s)))
    if B is not None and run.inputs is not None:
        drift += (B * run.inputs[:, None]).sum(-1)
    model = changed(model, dynamics=changed(model.dynamics, control=jnp.asarray(identity)))
    if isinstance(model.prior, Gaussian):
        model = changed(model, prior=changed(model.prior, mean=model.prior.mean - s))
    y, reference = jnp.split(run.readings, [model.reading_size], axis=1)
    columns = [y - (model.sensor_matrix * s).sum(-1), reference - s[np.array(known, int)]]
    return model, Data(jnp.hstack(columns), run.observed, drift, padding=run.padding)
