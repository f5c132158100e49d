"""The model that every call takes."""

import re
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfusion.models import checks, digits
from jaxfusion.models.diffuse import Diffuse
from jaxfusion.models.dynamics import Dynamics
from jaxfusion.models.labels import Axis, Labels, Record, Rows, is_labelled, labels_field, require
from jaxfusion.models.matrices import join, namespace, with_common_time
from jaxfusion.models.mixture import Mixture
from jaxfusion.models.names import with_matrices
from jaxfusion.models.noise import AbstractNoise, DenseNoise
from jaxfusion.models.nonlinear import NonlinearDynamics
from jaxfusion.models.origin import Origin, checksum
from jaxfusion.models.priors import AbstractPrior, Gaussian, check_resumable
from jaxfusion.models.sensors import KeptSensors, Sensor, split_sensors
from jaxfusion.models.stationary import Stationary
from jaxfusion.models.steps import changed, count_steps, index_steps, split_steps, stepped


@final
class Model(eqx.Module):
    """A moving state, and sensors that read it through correlated noise.

    ```text
    x[t] = F x[t-1] + B u[t] + G w[t]      cov(w) = Q
    y[t] = H x[t] + offset + v[t]          cov(v) = R,  cov(w[t], v[t]) = C
    ```

    Each row of readings is one step: move, then measure. Any array but the prior's may have a
    leading time axis, whose row `t` belongs to step `t`. Arguments with labels, such as a
    DataFrame for `noise`, are matched to the sensors by name. With `NonlinearDynamics` or a
    `Sensor`, a function takes the place of `F x + B u` or of a sensor's `H x`.

    A scalar stands for a 1x1 matrix. Nothing else is broadcast. Any covariance may be singular. A
    noiseless reading of what is already known exactly adds nothing, to the likelihood either.

    If the sensors have names, a pandas `y` or `observed` must use them. Another labelled argument
    that does not is taken by position, with a warning. Sensors in a list are `sensor0`, `sensor1`
    and so on, or take any labels in the order given. In a list of data, a DataFrame is a run, and a
    Series or dict is a row. Named tuples, and tables with `.columns` or `.to_pandas()`, count as
    labelled, and a masked cell is NaN. An index of integers is refused where it is unclear whether
    they are labels or only count the rows.

    Labels on the matrices name the states and inputs. The columns of `inputs` are then matched to
    those of `control`, and those of `reference` to the states, which are otherwise `x0`, `x1` and
    so on. The matrices, the prior, a method's arguments and the tracks of the `fuse_` functions are
    never reordered: the same labels in another order are refused. Labels are static fields of the
    pytree, so every copy keeps them. `save_model` keeps only the names of the sensors, and the
    `state_names` and `noise_names` of the dynamics.

    Args:
        dynamics: `F`, `Q`, `G` and `B` as `Dynamics`, or `NonlinearDynamics`.
        sensors: The matrix or the `Sensor` of each sensor, as a dict by name or a list. They are
            stacked into `H`, and the columns of `y` follow their order. An array is a single
            sensor, and a vector a single row.
        noise: `R`, as a noise structure or a matrix.
        prior: The state one step before the first row. `estimate.final`, or a `Belief`, resumes
            its run.
        cross_cov: `C`, with a row for each entry of `w` and a column for each reading.
        offset: One number for each reading.
        predict_first: If false, the prior describes the first row's state. That row then has no
            motion, input or cross-covariance. A resumed run is past its first row, so it does move.

    Raises:
        ValueError: If shapes disagree, or a concrete covariance is not valid.

    Example:
        ```python
        model = jf.Model(
            dynamics=jf.Dynamics(1.0, 0.1),
            sensors={"left": 1.0, "right": 1.0},
            noise=jf.DenseNoise([[1.0, 0.5], [0.5, 2.0]]),
            prior=jf.Gaussian(0.0, 10.0),
        )
        ```
    """

    dynamics: Any
    sensor_matrix: Float[Array, "*time reading state"] = eqx.field(metadata=stepped(2))
    noise: AbstractNoise
    prior: AbstractPrior
    cross_cov: Float[Array, "*time noise reading"] | None = eqx.field(metadata=stepped(2))
    offset: Float[Array, "*time reading"] | None = eqx.field(metadata=stepped(1))
    # Empty if all sensors are matrices, and else the `Sensor` or `None` of each. A reading is the
    # sum of its function and of its row of `sensor_matrix` times the state.
    sensor_functions: tuple[Sensor | None, ...]
    sensor_names: tuple[str, ...] = eqx.field(static=True)
    sensor_sizes: tuple[int, ...] = eqx.field(static=True)
    predict_first: bool = eqx.field(static=True)
    # With per-step arrays, the place of their first row in the model that this one was cut from.
    _start: Origin | None = eqx.field(repr=False)
    _labels: Record | None = labels_field()

    def __init__(
        self,
        dynamics: Dynamics | NonlinearDynamics,
        sensors: Any,
        noise: Any,
        prior: Any,
        *,
        cross_cov: Any = None,
        offset: Any = None,
        predict_first: bool = True,
    ) -> None:
        if not isinstance(dynamics, Dynamics | NonlinearDynamics):
            raise ValueError(
                f"dynamics is a {type(dynamics).__name__}. Pass Dynamics(F, Q), or "
                "NonlinearDynamics(function, Q)."
            )
        prior = prior.as_prior() if hasattr(prior, "as_prior") else prior
        if not isinstance(prior, AbstractPrior):
            raise ValueError(
                f"prior is a {type(prior).__name__}. "
                "Pass Gaussian(mean, cov), Diffuse() or Stationary()."
            )
        check_resumable(prior)
        sensors = sensors if type(sensors) is KeptSensors else with_matrices(sensors, dynamics)
        if isinstance(dynamics, NonlinearDynamics):
            known = len(prior.mean) if isinstance(prior, Gaussian | Mixture) else None
            dynamics = dynamics.for_states(known)
        self.dynamics, self.prior, self.predict_first = dynamics, prior, bool(predict_first)
        labels = Labels.of(dynamics)
        labels.include(prior)
        matrices, self.sensor_functions = split_sensors(sensors, dynamics, labels)
        self.sensor_names = tuple(matrices)
        self.sensor_sizes = tuple(matrix.shape[-2] for matrix in matrices.values())
        self.sensor_matrix = join(list(matrices.values()), "sensors")

        noise = noise if isinstance(noise, AbstractNoise) else DenseNoise(noise)
        labels.include(noise)
        self.noise = noise.in_order(labels.readings)
        if (S := cross_cov) is not None:
            S = checks.as_matrix(S, "cross_cov (S)", (labels.noise, labels.readings))
        self.cross_cov = S
        array = exact = None
        if offset is not None:
            axes = (labels.time, labels.readings)
            array, exact = checks.convert(offset, "offset", axes=axes, rank=1)
        self.offset = None if array is None else checks.as_vector(array, "offset")
        self._start = None
        self._check()
        if arrays := split_steps(self)[0]:
            self._start = Origin.of(self.dtype, 0, checksum(arrays, self.start))
        digits.check_rounding(exact, array, "offset", lambda: reading_std(self))

        had_labels = {
            "noise": self.noise is not noise,
            "cross_cov": is_labelled(cross_cov),
            "offset": is_labelled(offset),
        }
        labels.arguments = tuple(sorted(name for name, had in had_labels.items() if had))
        labels.attach(self)

    @property
    def state_size(self) -> int:
        """The number of states."""
        return self.dynamics.state_size

    @property
    def reading_size(self) -> int:
        """The number of readings in a row."""
        return self.sensor_matrix.shape[-2]

    @property
    def is_linear(self) -> bool:
        """Whether the model has only matrices: no `NonlinearDynamics` and no `Sensor`."""
        return isinstance(self.dynamics, Dynamics) and not self.sensor_functions

    @property
    def linear_part(self) -> "Model":
        """The model without its functions: they leave their states as they are, and read zero."""
        if self.is_linear:
            return self
        return changed(self, dynamics=self.dynamics.linear_part, sensor_functions=())

    @property
    def reading_angles(self) -> tuple[int, ...]:
        """The columns of `y` that are angles."""
        pairs = zip(self.sensor_functions, self.columns.values(), strict=False)
        return tuple(at.start + i for sensor, at in pairs if sensor for i in sensor.angles)

    @property
    def states_read_by_functions(self) -> int:
        """How many of the first states the functions of the sensors take."""
        functions = [sensor for sensor in self.sensor_functions if sensor and sensor.callable]
        return max((sensor.own_states or self.state_size for sensor in functions), default=0)

    @property
    def steps(self) -> int | None:
        """The length of the time axis, or `None` for a model that does not vary."""
        return count_steps(self)

    @property
    def dtype(self) -> np.dtype:
        """The common dtype of the model's arrays."""
        return jnp.result_type(*jax.tree.leaves(self))

    @property
    def columns(self) -> dict[str, slice]:
        """The columns of `y` that belong to each sensor."""
        ends = np.cumsum(self.sensor_sizes).tolist()
        spans = zip(self.sensor_names, self.sensor_sizes, ends, strict=True)
        return {name: slice(end - size, end) for name, size, end in spans}

    @property
    def sensors(self) -> dict[str, Any]:
        """The matrix or the `Sensor` of each sensor, by name."""
        return self.sensors_with(self.sensor_matrix)

    def sensors_with(self, matrix: Float[Array, "*time reading wider"]) -> dict[str, Any]:
        """`sensors` for another `sensor_matrix`, which may have columns for appended states."""
        with jax.ensure_compile_time_eval():
            sensors: dict[str, Any] = {
                name: matrix[..., rows, :] for name, rows in self.columns.items()
            }
        for name, sensor in zip(self.sensor_names, self.sensor_functions, strict=False):
            if sensor is not None:
                sensors[name] = sensor.with_matrix(sensors[name], self.state_size)
        return sensors

    @property
    def noise_cov(self) -> Float[Array, "*time reading reading"]:
        """`R` written out."""
        with jax.ensure_compile_time_eval():
            return self.noise.matrix(self.reading_size)

    @property
    def moves_first(self) -> Any:
        """Whether the first row begins with a move. That of a resumed run does."""
        origin = self.prior.origin
        return self.predict_first or (origin is not None and origin.moves)

    @property
    def start(self) -> Origin:
        """Where the first row of the per-step arrays lies in the model that `window` cut."""
        return self._start or Origin.of(self.dtype, 0)

    @property
    def initial(self) -> Gaussian:
        """The prior as a mean and covariance."""
        return self.prior.gaussian(self.dynamics)

    def replace(self, **changes: Any) -> "Model":
        """A checked copy, with other values for some of the constructor's arguments."""
        names = {"dynamics", "sensors", "noise", "prior", "cross_cov", "offset", "predict_first"}
        labels, kept = Labels.of(self), names - set(changes)
        arguments = {name: getattr(self, name) for name in kept}
        if labels.sensors and "sensors" in arguments:
            arguments["sensors"] = KeptSensors(self.sensors, labels.sensors)
        model = Model(**arguments, **changes)
        if _varies_by_step(self, kept):
            model = changed(model, _start=self._start)
        if labelled := kept.intersection(labels.arguments):
            _keep_labels(self, model, labelled)
        return model

    def window(self, start: int, stop: int | None = None) -> "Model":
        """The model with its per-step arrays cut to `[start:stop]`. The prior stays as it is.

        The window remembers its place, so a run on it can be resumed on the whole model or on
        another window.
        """
        model, labels = index_steps(self, slice(start, stop)), Labels.of(self)
        if arrays := split_steps(self)[0]:
            model = changed(model, _start=self.start.after(arrays, start))
        if labels.time.labels is not None:
            labels.time.labels = labels.time.labels[start:stop]
        labels.attach(model)
        return model

    def _check(self) -> None:
        lengths = {len(array) for array in split_steps(self)[0]}
        if len(lengths) > 1:
            raise ValueError(
                f"The model's per-step arrays have time axes of lengths {sorted(lengths)}. "
                "Give each one row for each step."
            )
        self._check_prior()
        try:
            self.noise.check(self.sensor_sizes)
        except ValueError as error:
            pairs = zip(self.sensor_names, self.sensor_functions, strict=False)
            shapes = [sensor.describe(name) for name, sensor in pairs if sensor and sensor.callable]
            raise ValueError(" ".join([str(error), *shapes])) from None
        m, p = self.reading_size, self.dynamics.noise_size
        if self.offset is not None:
            checks.check_shape(self.offset, "offset", (m,), f"the sensors give {m} readings")
        if self.cross_cov is not None:
            reason = f"the process noise has {p} entries and the sensors give {m} readings"
            checks.check_shape(self.cross_cov, "cross_cov (S)", (p, m), reason)
            if checks.is_concrete((self.dynamics.noise_cov, self.cross_cov, self.noise)):
                name = "The joint covariance [[Q, S], [S', R]] of noise_cov, cross_cov and noise"
                checks.check_covariance(joint_cov(self), name, "Reduce cross_cov.")

    def _check_prior(self) -> None:
        """A function is linearised at the estimate, so the states that it takes must have one."""
        moved = 0 if isinstance(self.dynamics, Dynamics) else self.dynamics.own_states
        prior: Any = self.prior
        if isinstance(prior, Diffuse):
            if prior.flat(self.state_size)[: max(moved, self.states_read_by_functions)].any():
                raise ValueError(
                    "A Diffuse prior gives no point at which to linearise a function. Give the "
                    "states that the model's functions take a Gaussian(mean, cov) prior."
                )
            prior = prior.rest
        if moved and isinstance(prior, Stationary):
            raise ValueError(
                "Stationary() needs linear dynamics. Give the model a Gaussian(mean, cov) prior."
            )
        self.prior.check(self.dynamics)


def with_prior(model: Model, prior: AbstractPrior) -> Model:
    """`model` with another prior, which is not checked."""
    return changed(model, prior=prior)


def check_model(model: Any) -> None:
    """Raise unless `model` is a `Model`."""
    if not isinstance(model, Model):
        raise ValueError(f"model must be a Model, not a {type(model).__name__}.")


def check_linear(model: Any, call: str) -> None:
    """Raise unless `model` is a `Model` of matrices alone, as `call` needs."""
    check_model(model)
    if not model.is_linear:
        raise ValueError(
            f"{call} needs a linear model, and this one has NonlinearDynamics or a Sensor. Give "
            "it a model of matrices, such as the Jacobians at a typical state."
        )


def labels_of(model: Model) -> Labels:
    """The rules by which the arguments of a call are matched to `model`."""
    labels = Labels.of(model)
    if labels.time.labels is not None and len(labels.time.labels) != model.steps:
        labels.time = Rows()  # `tree.map` has cut the arrays, and which rows it kept is not known.
    labels.readings.sizes = dict(zip(model.sensor_names, model.sensor_sizes, strict=True))
    labels.input.definitive = labels.input.labels is not None
    labels.state.definitive = len(labels.state.labels or ()) == model.state_size
    return labels


def check_same_order(model: Model, other: Model, name: str) -> None:
    """Raise if two models that are paired by position have a name in different places."""
    columns = model.columns
    for sensor, own in other.columns.items():
        if not re.fullmatch(r"sensor\d+", sensor) and columns.get(sensor, own) != own:
            raise ValueError(
                f"{name} has the sensors {list(other.sensor_names)}, but the model has "
                f"{list(model.sensor_names)}. Give both the same sensors in the same order."
            )
    ours, theirs = Labels.of(model), Labels.of(other)
    require(ours.state, Axis(theirs.state.labels, name))
    require(ours.input, Axis(theirs.input.labels, name))
    for matcher, axis in ours.readings.paired_with(theirs.readings):
        require(matcher, axis)


def joint_cov(model: Model) -> Any:
    """`[[Q, S], [S', R]]`, in the least precise of their dtypes, which sets the tolerance."""
    Q, S, R = with_common_time(model.dynamics.noise_cov, model.cross_cov, model.noise_cov)
    return namespace(Q).block([[Q, S], [S.mT, R]]).astype(min(Q.dtype, S.dtype, R.dtype))


def reading_std(model: Model) -> np.ndarray:
    """The standard deviation of each reading's noise, on the host. It is 0 where it is traced."""
    if not checks.is_concrete(model.noise):
        return np.zeros(model.reading_size)
    return np.sqrt(np.abs(model.noise.reading_variances(model.reading_size)))


def _varies_by_step(model: Model, arguments: set[str]) -> bool:
    """Whether one of these arguments of `model` has a per-step array."""
    varying = set(map(id, split_steps(model)[0]))
    kept = [getattr(model, "sensor_matrix" if name == "sensors" else name) for name in arguments]
    return any(id(array) in varying for array in jax.tree.leaves(kept))


def _keep_labels(old: Model, new: Model, arguments: set[str]) -> None:
    """Hold `new` to the labels of these arguments, which it has taken over from `old` as arrays."""
    if old.sensor_names != new.sensor_names and set(old.sensor_names) == set(new.sensor_names):
        raise ValueError(
            f"The sensors have changed their order, but {' and '.join(sorted(arguments))} had been "
            "matched to the old one. Pass that again too."
        )
    labels = labels_of(new)
    labels.inherit(Labels.of(old), arguments, same_sensors=old.sensor_sizes == new.sensor_sizes)
    labels.attach(new)
