"""Seeded random models. Their shapes do not depend on the seed, so tests share compilations."""

from typing import NamedTuple

import numpy as np

import jaxfusion as jf
from tests.support.oracle import Oracle, dense_noise

NOISES = ("independent", "block", "common", "exchangeable", "dense")


class Problem(NamedTuple):
    model: jf.Model
    y: np.ndarray
    inputs: np.ndarray | None

    @property
    def oracle(self):
        return Oracle(*self)


def random_cov(rng, size, time=(), rank=None):
    root = rng.normal(size=(*time, size, size if rank is None else rank))
    return root @ root.mT / size + (0.3 * np.eye(size) if rank is None else 0)


def random_noise(rng, kind, sizes, time=()):
    m = sum(sizes)
    match kind:
        case "independent":
            return jf.IndependentNoise(rng.uniform(0.3, 2, (*time, m)))
        case "block":
            return jf.BlockNoise([random_cov(rng, size, time) for size in sizes])
        case "common":
            own = random_noise(rng, "independent", sizes, time)
            return jf.CommonModeNoise(own, random_cov(rng, 2, time), rng.normal(size=(*time, m, 2)))
        case "exchangeable":
            D = random_cov(rng, sizes[0], time)
            return jf.ExchangeableNoise(D, rng.uniform(-0.8 / (len(sizes) - 1), 0.8) * D)
    return jf.DenseNoise(random_cov(rng, m, time))


def random_problem(seed, noise="common", *, full=True, states=2, sizes=None, steps=6, **options):
    """A model with readings and inputs.

    `full` turns on every feature below, and each can also be set by name: `varying`, `cross`,
    `inputs`, `offset`, `gaps`, `singular` (a prior and a G Q G' of rank one), `predict_first`.
    """
    rng = np.random.default_rng(seed)
    on = dict.fromkeys(("varying", "cross", "inputs", "offset", "gaps", "singular"), full) | options
    sizes = sizes or ((2, 2, 2) if noise == "exchangeable" else (2, 1, 2))
    n, m, p = states, sum(sizes), 1 if on["singular"] else states
    time = (steps,) if on["varying"] else ()
    F = rng.normal(size=(*time, n, n))
    F *= 0.95 / np.linalg.norm(F, 2, axis=(-2, -1), keepdims=True)
    Q, R = random_cov(rng, p, time), random_noise(rng, noise, sizes, time)
    S = None
    if on["cross"]:
        dense = (
            np.array([dense_noise(R, m, t) for t in range(steps)]) if time else dense_noise(R, m)
        )
        link = rng.normal(size=(*time, p, m))
        link *= 0.7 / np.linalg.norm(link, 2, axis=(-2, -1), keepdims=True)
        S = np.linalg.cholesky(Q) @ link @ np.linalg.cholesky(dense).mT
    control = rng.normal(size=(*time, n, 2)) if on["inputs"] else None
    model = jf.Model(
        jf.Dynamics(F, Q, noise_gain=rng.normal(size=(*time, n, p)), control=control),
        [rng.normal(size=(*time, size, n)) for size in sizes],
        R,
        jf.Gaussian(rng.normal(size=n), random_cov(rng, n, rank=1 if on["singular"] else None)),
        cross_cov=S,
        offset=rng.normal(size=(*time, m)) if on["offset"] else None,
        predict_first=on.get("predict_first", True),
    )
    y = 2 * rng.normal(size=(steps, m))
    if on["gaps"]:
        y[rng.random(y.shape) < 0.3] = np.nan
        y[steps // 2] = np.nan
    return Problem(model, y, rng.normal(size=(steps, 2)) if on["inputs"] else None)


def small_model(F=1.0, Q=1.0, H=(1.0,), R=1.0, mean=0.0, P=1.0, B=None, **options):
    """The scalar random walk, unless told otherwise. `H` lists the sensors."""
    return jf.Model(jf.Dynamics(F, Q, control=B), list(H), R, jf.Gaussian(mean, P), **options)
