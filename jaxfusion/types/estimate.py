"""What a filter or smoother returns."""

from collections.abc import Sequence
from typing import Any, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxfusion.models.labels import Record
from jaxfusion.models.mixture import Mixture
from jaxfusion.models.origin import Origin
from jaxfusion.models.priors import Gaussian, standard_deviations, unchecked_gaussian
from jaxfusion.models.steps import changed
from jaxfusion.types.status import Status


@final
class Estimate(eqx.Module):
    """The state at each step. Every array has the leading run axes of the readings.

    Attributes:
        mean: The estimate.
        cov: The covariance of its error.
        log_likelihood: Of all the readings, or `None` from a method that has no likelihood.
        status: The first failure, or else any warning of lost digits.
        details: What only this method provides, such as local tracks.
        predicted: On request, the state given the earlier rows.
        innovations: On request, each row less its prediction (NaN in the gaps) as `.mean`, with
            the covariance of that difference as `.cov`.
        readings: From `forecast`, an `Estimate` of the coming readings, their noise included.
    """

    mean: Float[Array, "*runs time state"]
    cov: Float[Array, "*runs time state state"]
    log_likelihood: Float[Array, "*runs"] | None
    status: Status
    details: Any = None
    predicted: Gaussian | None = None
    innovations: Gaussian | None = None
    readings: "Estimate | None" = None
    _origin: Origin | None = eqx.field(default=None, repr=False, kw_only=True)
    # The labels of the rows, and the names of the states.
    _labels: Record = eqx.field(default=Record(None), static=True, repr=False, kw_only=True)

    def __getitem__(self, run: int) -> "Estimate":
        """The estimate of one run, so that runs of equal length can be read as a list too."""
        if self.mean.ndim < 3:
            raise TypeError("This estimate has no run axis. For one step, index its mean or cov.")
        run = range(len(self.mean))[run]
        return jax.tree.map(lambda a: a[run], self)

    @property
    def std(self) -> Float[Array, "*runs time state"]:
        """The standard deviation of each state."""
        return standard_deviations(self.cov)

    @property
    def final(self) -> Gaussian:
        """The last step's estimate. Use it as a prior, or in `predict`, to resume the run.

        It remembers that a move comes next, and in which row of the model. So does any copy of it.
        That of an `IMM` also holds the estimate and the probability of each mode.

        Resuming warns if the method carried more than this: `TrackFusion`, a `RobustFilter`, an
        `IMM` inside a wrapper, your own method with an `init`, and `Gated` if a sensor's latest
        reading failed its test. After `Multiscale`, or `Constrained` without feedback, resume from
        `details.unprojected.final`. While a `Diffuse` state is undetermined, resuming raises.

        A change to `predict_first=False` after a run with `True` puts the next row at the time of
        the last. To start afresh on purpose, pass `Gaussian(final.mean, final.cov)`.
        """
        runs, steps = self.mean.shape[:-2], self.mean.shape[-2]
        origin = self._origin or Origin.of(self.mean.dtype, np.full(runs, steps), moves=True)
        if not isinstance(self.details, Mixture):
            return unchecked_gaussian(self.mean[..., -1, :], self.cov[..., -1, :, :], origin)
        return changed(self.details.last_row(), _origin=origin.without_loss())  # type: ignore[return-value]

    @property
    def index(self) -> Any:
        """The row labels of the readings, or `None`. They are a static field of the pytree."""
        index = self._labels.index
        return index if index is not None and len(index) == self.mean.shape[-2] else None

    def with_index(self, index: Any) -> "Estimate":
        """A copy with these row labels."""
        if index is not None and len(index) != self.mean.shape[-2]:
            raise ValueError(
                f"The index has {len(index)} labels, but there are {self.mean.shape[-2]} steps. "
                "Give one for each."
            )
        readings = None if self.readings is None else self.readings.with_index(index)
        return changed(self, readings=readings, _labels=Record(index, self._labels.others))

    def to_frame(self, names: Sequence[str] | None = None, *, index: Any = None) -> Any:
        """One run as a pandas DataFrame, with the columns `name` and `name_std` for each state.

        Args:
            names: Of the first states, or of all. If the states have names of their own, it picks
                among those. By default all are given, and without names as `x0`, `x1` and so on.
                The `readings` of a forecast are named as in `y`, or else after the sensors.
            index: The row labels. By default those of the readings.

        Example:
            ```python
            fused = jf.smooth(model, frame).to_frame(["level"])
            ```
        """
        import pandas as pd

        if self.mean.ndim != 2:
            raise ValueError(
                f"The mean has shape {self.mean.shape}, but a DataFrame holds one run. Pick one "
                "with estimate[0]."
            )
        n = self.mean.shape[1]
        own = list(self._labels.others or ())
        names = (own or [f"x{i}" for i in range(n)]) if names is None else names
        names = [names] if isinstance(names, str) else list(names)
        columns = [label for name in names for label in (name, f"{name}_std")]
        if len(names) > n or len(set(columns)) < len(columns):
            raise ValueError(f"names is {names}. Give at most {n}, all different.")
        if 0 < len(set(names) & set(own)) < len(names):
            raise ValueError(f"names is {names}, but the states are {own}. Pick among those.")
        picked = [own.index(name) if name in own else i for i, name in enumerate(names)]
        table = np.stack([self.mean, self.std], axis=-1)[:, picked].reshape(len(self.mean), -1)
        index = self.index if index is None else self.with_index(index).index
        return pd.DataFrame(table, index=index, columns=columns)
