"""A run that is split at any row gives what the unbroken run gives, or the user is told."""

import collections
import warnings

import jax
import numpy as np
import pytest

import jaxfusion as jf
from tests.support.models import random_problem
from tests.support.oracle import assert_close


def walk(dt, **options):
    return jf.Model(jf.random_walk(1.0, np.array(dt, float)), 1.0, 1.0, PRIOR, **options)


PRIOR, Y = jf.Gaussian(0.0, 1.0), np.array([1.0, 2.0, 3.0])
AFTER_THREE = 41 / 52  # P <- (P + dt) / (P + dt + 1) from P = 1, for dt = 1, 2, 3.
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.slow
def test_predict_from_final_takes_the_next_row():
    model = walk([1, 2, 3, 50])
    for first in model.window(0, 3), walk([1, 2, 3]), model.window(0, -1).replace(noise=1.0):
        final = jf.filter(first, Y).final
        for second in model, model.window(3), model.window(1), walk([50, 7, 8, 9]):
            assert_close(jf.predict(second, final).cov, [[50 + AFTER_THREE]])


def test_final_as_a_prior_keeps_the_move_without_predict_first():
    prior, y = jf.Gaussian(np.zeros(2), 100 * np.eye(2)), 10.0 * np.arange(60)
    model = jf.Model(jf.constant_velocity(0.1), np.eye(2)[0], 1.0, prior, predict_first=False)
    second = model.replace(prior=jf.filter(model, y[:20]).final)
    estimate = jf.filter(second, y[20:40])
    assert_close(estimate.mean[0, 0], 200, 1e-5)
    assert_close(jf.filter(model.replace(prior=estimate.final), y[40:]).mean[0, 0], 400, 1e-5)
    assert not second.window(0).replace(prior=prior).predict_first


def test_a_deliberate_change_to_no_first_move_is_kept():
    model = walk(1)
    assert not model.replace(prior=jf.filter(model, Y).final, predict_first=False).predict_first


def test_a_scan_carries_the_prior_and_then_final():
    model = walk(1)

    def segment(prior, y):
        return jf.filter(model.replace(prior=prior), y).final, None

    assert_close(jax.lax.scan(segment, PRIOR, Y[:, None])[0].cov, jf.filter(model, Y).cov[-1])


def test_the_row_is_found_inside_jit():
    def ahead(model):
        return jf.predict(model, jf.filter(model.window(0, 3), Y).final).cov

    assert_close(jax.jit(ahead)(walk([1, 2, 3, 50])), [[50 + AFTER_THREE]])


def test_doubt_about_the_row_is_told():
    model, cycle = walk([1, 2, 3, 50]), walk([1, 2, 3])
    final = jf.filter(cycle, Y).final
    with pytest.warns(UserWarning, match="Row 0 is taken.*step="):
        assert_close(jf.predict(cycle, final).cov, [[1 + AFTER_THREE]])
    assert_close(jf.predict(cycle, final, step=1).cov, [[2 + AFTER_THREE]])
    with pytest.warns(UserWarning, match="other per-step arrays"):
        jf.predict(walk([5, 6, 7, 8]), jf.predict(model, PRIOR))


def test_update_moves_on_from_final_unless_it_fills_a_gap():
    model = walk([1, 2, 3, 50])
    belief = jf.update(model, jf.filter(model.window(0, 3), Y).final, 4.0)
    assert_close(belief.predicted.cov, [[50 + AFTER_THREE]])
    with pytest.warns(UserWarning, match="no move"):
        belief = jf.update(model, jf.filter(model.window(0, 3), [1, 2, np.nan]).final, 3.0)
    assert_close(belief.cov, [[AFTER_THREE]])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "last", "message"),
    [
        (jf.TrackFusion(), 3, "TrackFusion carries more"),
        (jf.Gated(), 300, "Gated carries more"),
        (jf.Gated(), 3, None),
        (jf.Constrained(upper=1.0), 3, "unprojected.final"),
        (jf.Constrained(upper=1.0, feedback=True), 3, None),
    ],
)
def test_a_method_that_carries_more_says_so(method, last, message):
    model, belief = walk(1), PRIOR
    for y in 1.0, 2.0, last:
        belief = jf.update(model, jf.predict(model, belief, method=method), y)
    for end in jf.filter(model, [1.0, 2.0, last], method).final, belief:
        if message is None:
            assert_close(model.replace(prior=end).prior.mean, belief.mean)
        else:
            with pytest.warns(UserWarning, match=message):
                model.replace(prior=end)


@pytest.mark.slow
def test_an_undetermined_start_resumes_from_a_belief_but_not_from_final():
    model = jf.Model(jf.constant_velocity(0.1), np.eye(2)[0], 1.0, jf.Diffuse())
    with pytest.raises(ValueError, match="still undetermined"):
        jf.predict(model, jf.filter(model, Y[:1]).final)
    belief = jf.update(model, jf.predict(model, model.prior), Y[0])
    assert_close(jf.filter(model.replace(prior=belief), Y[1:]).cov, jf.filter(model, Y).cov[1:])


def step_through(model, belief, y, inputs, method, *, moves=True):
    for t, row in enumerate(y):
        if t or moves:
            u = None if inputs is None else inputs[t]
            belief = jf.predict(model, belief, inputs=u, method=method)
        belief = jf.update(model, belief, row, method)
    return belief


def rebuilt(model):
    """The same model, with nothing to show that it is."""
    return jax.tree.map(lambda a: a + 0, model)


def outcomes(problem, method, splits):
    """For each split and each way to resume there: "right", "told" or "silently wrong"."""
    model, y, inputs = problem
    whole = (
        problem.oracle.filter() if method is None else jf.filter(model, y, method, inputs=inputs)
    )
    for k in splits:
        before, after = (None, None) if inputs is None else (inputs[:k], inputs[k:])
        head, tail = model.window(0, k), model.window(k)
        ends = [jf.filter(m, y[:k], method, inputs=before).final for m in (head, rebuilt(head))]
        ends += [step_through(head, model.prior, y[:k], before, method, moves=model.predict_first)]
        ways = [(m, moves) for m in (model, tail, rebuilt(model)) for moves in (True, False)]
        ways += [(rebuilt(tail), True), (tail, "filter"), (rebuilt(tail), "filter")]
        for end, (second, how) in ((end, way) for end in ends for way in ways):
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("error", UserWarning)
                    if how == "filter":
                        last = jf.filter(
                            second.replace(prior=end), y[k:], method, inputs=after
                        ).final
                    elif how or not isinstance(end, jf.Belief):
                        last = step_through(second, end, y[k:], after, method, moves=how)
                    else:
                        continue  # `update` on a belief adds to that belief's own step.
            except (UserWarning, ValueError):
                yield "told"
                continue
            pairs = (last.mean, whole.mean[-1]), (last.cov, whole.cov[-1])
            right = all(np.allclose(*pair, rtol=1e-8, atol=1e-10) for pair in pairs)
            yield "right" if right else "silently wrong"


def count(seeds, method, splits, **options):
    problems = (random_problem(seed, sizes=(1, 1), steps=4, **options) for seed in seeds)
    counts = collections.Counter(o for p in problems for o in outcomes(p, method, splits))
    print(dict(counts))
    assert counts["silently wrong"] == 0
    return counts


@pytest.mark.slow
def test_a_split_in_the_middle():
    counts = count([0], None, [2], full=False, varying=True, predict_first=False)
    assert counts["right"] > 10 * counts["told"]


@pytest.mark.slow
@pytest.mark.parametrize("predict_first", [True, False])
@pytest.mark.parametrize("options", [{}, {"inputs": False, "varying": False}], ids=["all", "fixed"])
def test_a_split_at_any_row(predict_first, options):
    counts = count(range(4), None, [1, 2, 3], predict_first=predict_first, **options)
    assert counts["right"] > counts["told"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [jf.Gated(level=0.3, patience=1), jf.TrackFusion(), jf.Constrained(lower=0.0)]
)
def test_a_split_of_a_method_that_carries_more(method):
    assert count(range(4), method, [2], full=False, varying=True)["right"]
