"""Track-to-track fusion as a method."""

from typing import Any, Literal, NamedTuple, final, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfusion.kalman.predict import predict
from jaxfusion.kalman.recursive import AbstractRecursiveMethod
from jaxfusion.kalman.step import Step, StepResult
from jaxfusion.methods.tracks import rules
from jaxfusion.methods.tracks.arguments import as_weights, check_weights
from jaxfusion.methods.tracks.local import (
    Bank,
    Blocks,
    bank_of,
    by_sensor,
    update_cross_covs,
    update_tracks,
)
from jaxfusion.methods.tracks.rounding import fusion_rounding
from jaxfusion.models.labels import Labels, Record, labels_field
from jaxfusion.models.model import Model
from jaxfusion.models.priors import Gaussian, unchecked_gaussian
from jaxfusion.types.failure import Failure
from jaxfusion.types.method import AbstractMethod
from jaxfusion.types.status import flag

Rule = Literal["optimal", "scalar", "intersection", "naive", "information"]


@final
class LocalTracks(eqx.Module):
    """The `.details` of an estimate by `TrackFusion`.

    Attributes:
        mean: Each sensor's own estimate.
        cov: The covariance of its error.
        joint_cov: With `joint=True`, the covariance of all those errors, track after track.
        weights: As in `FusedTrack`.
        names: The sensors, in the order of the tracks.
    """

    mean: Float[Array, "*runs time track state"]
    cov: Float[Array, "*runs time track state state"]
    joint_cov: Float[Array, "*runs time stacked stacked"] | None
    weights: Array | None
    names: tuple[str, ...] = eqx.field(static=True)

    def select(self, *names: str) -> "LocalTracks":
        """The tracks of these sensors alone, to test or to fuse. They have no `weights`."""
        if not names or not set(names) <= set(self.names):
            raise ValueError(f"Cannot select {list(names)}. Choose among {list(self.names)}.")
        chosen = np.array([self.names.index(name) for name in names])
        joint_cov = None
        if self.joint_cov is not None:
            blocks = rules.as_blocks(self.joint_cov, self.mean.shape[-1])
            joint_cov = rules.as_joint(blocks[..., chosen[:, None], chosen, :, :])
        mean, cov = self.mean[..., chosen, :], self.cov[..., chosen, :, :]
        return LocalTracks(mean, cov, joint_cov, None, names)


class _TracksState(NamedTuple):
    """The local tracks, their cross-covariances if the rule needs them, and the fused track."""

    tracks: Gaussian
    cross_covs: Blocks | None
    fused: Gaussian


@final
class TrackFusion(AbstractRecursiveMethod):
    """Run one Kalman filter for each sensor, and fuse their tracks at every step.

    The local filters start from the model's prior, and get nothing back from the centre. Their
    errors are correlated through that prior, the process noise and the sensors' noise. All
    cross-covariances are propagated exactly. The estimate's `.details` are the `LocalTracks`.
    There is no likelihood and no smoother.

    For `N` sensors and `n` states, a step costs `(N n)^3` with the optimal rule, `N^2 n^3 + N^3`
    with the scalar one, and `N n^3` with the naive and the information rule. Intersection costs
    `N n^3 + N^2 n^2 + N^3` for each iteration of its search. The first two hold `(N n)^2` numbers.
    Every sensor is padded to the size of the widest.

    Args:
        rule: How to fuse. Each has a function, such as `fuse_optimal`, that gives its equation.

            - `"optimal"`: the best matrix weights, given the cross-covariances.
            - `"scalar"`: the best weights that are one number for each track.
            - `"intersection"`: conservative, and needs no cross-covariance.
            - `"naive"`: assumes independent errors, and so is overconfident.
            - `"information"`: adds up each track's new information. It equals centralised fusion
              if each sensor's noise is independent of the others' and of the process noise, and
              ignores those correlations if not. It cannot take a noiseless reading.
        weights: For `"intersection"`, a fixed weight for each sensor in place of the best ones.
        joint: Also return `.details.joint_cov`, whose size is the square of sensors times states
            for every step of every run.

    Example:
        ```python
        estimate = jf.filter(model, y, jf.TrackFusion("intersection"))
        first_sensor_alone = estimate.details.mean[:, 0]
        ```
    """

    rule: Rule = eqx.field(static=True)
    weights: Float[Array, " track"] | None
    joint: bool = eqx.field(static=True)
    _labels: Record | None = labels_field()

    def __init__(self, rule: Rule = "optimal", *, weights: Any = None, joint: bool = False) -> None:
        if not isinstance(rule, str) or rule not in get_args(Rule):
            raise ValueError(f"There is no rule {rule!r}. Choose among {list(get_args(Rule))}.")
        if weights is not None and rule != "intersection":
            raise ValueError(f'The rule {rule!r} takes no weights. Use rule="intersection".')
        self.rule, self.weights, self.joint = rule, as_weights(weights), bool(joint)
        Labels().note(weights, "weights", "per_sensor").attach(self)

    @property
    def shift_invariant(self) -> bool:
        return True

    def prepare(self, model: Model) -> AbstractMethod:
        check_weights(self.weights, len(model.sensor_sizes))
        return self

    def init(self, model: Model) -> _TracksState:
        prior, count = model.initial, len(model.sensor_sizes)
        tracks = jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape)), prior)
        if self.joint or self.rule in ("optimal", "scalar"):
            return _TracksState(
                tracks, jnp.broadcast_to(tracks.cov, (count, *tracks.cov.shape)), prior
            )
        return _TracksState(tracks, None, prior)

    def precompute(self, steps: Step) -> tuple[Bank, Array, Array | None]:
        sizes, observed = steps.model.sensor_sizes, steps.data.observed
        observed = None if observed is None else by_sensor(observed, sizes)
        return bank_of(steps.model), by_sensor(steps.values, sizes), observed

    def predict(self, state: _TracksState, step: Step) -> _TracksState:
        """Move the tracks. Their cross-covariances are moved as part of the update."""
        tracks = jax.vmap(predict, (0, None))(state.tracks, step.motion)
        return _TracksState(tracks, state.cross_covs, predict(state.fused, step.motion))

    def update(self, state: _TracksState, step: Step) -> tuple[_TracksState, StepResult]:
        if step.terms is None:
            return self.update_alone(state, step)
        update = update_tracks(state.tracks, step.motion, *step.terms)
        tracks, code, cross_covs, joint_cov = update.track, update.code.max(), None, None
        if state.cross_covs is not None:
            cross_covs = update_cross_covs(state.cross_covs, step.motion, step.terms[0], update)
            joint_cov = rules.as_joint(cross_covs)
        if self.rule == "information":
            fused = rules.information(state.fused, state.tracks, tracks)
            lost = jnp.isfinite(tracks.cov).all() & ~jnp.isfinite(fused.cov).all()
            code = jnp.maximum(code, flag(lost, Failure.INFINITE_INFORMATION))
        else:
            fused = self._fuse(tracks.mean, tracks.cov, joint_cov)
        finite = jnp.isfinite(tracks.mean).all() & jnp.isfinite(fused.cov).all()
        code = jnp.maximum(code, flag(~finite, Failure.NOT_FINITE))
        joint_cov, names = joint_cov if self.joint else None, step.model.sensor_names
        details = LocalTracks(tracks.mean, tracks.cov, joint_cov, fused.weights, names)
        state = _TracksState(tracks, cross_covs, unchecked_gaussian(fused.mean, fused.cov))
        rounding = fusion_rounding(self.rule, *lax.stop_gradient((update, cross_covs, fused)))
        return state, StepResult(
            fused.mean, fused.cov, code=code, details=details, rounding=rounding
        )

    def belief(self, state: _TracksState) -> Gaussian:
        return state.fused

    def numbers_per_step(self, model: Model) -> int:
        return (len(model.sensor_sizes) * model.state_size) ** 2 + model.reading_size**2

    def _fuse(self, means: Array, covs: Array, joint_cov: Any) -> rules.FusedTrack:
        match self.rule:
            case "optimal":
                return rules.optimal(means, joint_cov)
            case "scalar":
                return rules.scalar(means, joint_cov)
            case "intersection":
                return rules.intersection(means, covs, self.weights)
            case _:
                return rules.naive(means, covs)
