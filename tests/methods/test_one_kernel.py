"""A small filter's loop is plain array arithmetic. One gather would make it ten times slower."""

import jax
import numpy as np
import pytest

import jaxfusion as jf
from jaxfusion._jax import loops, primitive
from tests.methods.nonlinear.test_rounding import radar
from tests.support.fading import Clipped, FadingMemory
from tests.support.models import random_problem

LINEAR = random_problem(0, "dense", full=False).model


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (radar(1e3), jf.Extended()),
        (radar(1e3), jf.Unscented()),
        (LINEAR, jf.Gated()),
        (LINEAR, jf.TrackFusion()),
        (LINEAR, Clipped()),
        (LINEAR, FadingMemory(1.1)),
    ],
    ids=["Extended", "Unscented", "Gated", "TrackFusion", "wrapper", "method"],
)
def test_the_loop_needs_no_runtime(model, method, monkeypatch):
    assert loops.tuned_kernel() is not None
    is_plain, refused = primitive._is_plain, []

    def recording(jaxpr, *args):
        if not (plain := is_plain(jaxpr, *args)):
            refused.append({each.primitive.name for each in jaxpr.eqns} - primitive._PLAIN)
        return plain

    monkeypatch.setattr(primitive, "_is_plain", recording)
    jax.jit(lambda y: jf.filter(model, y, method, throw=False)).lower(
        np.ones((20, model.reading_size))
    )
    assert refused == []
