"""A picture of wavelet coefficients."""

import numpy as np
from matplotlib.axes import Axes

from jaxfusion.methods.multiscale.coefficients import Coefficients
from jaxfusion.plotting.axes import axes_or_new, check_state


def wavelet_coefficients(
    coefficients: Coefficients, *, state: int = 0, ax: Axes | None = None
) -> Axes:
    """The detail coefficients of one state: a row for each scale, and a cell for the steps that
    each coefficient spans. The colour is the coefficient in its own standard deviations.

    Example:
        ```python
        estimate = jf.filter(model, y, jf.Multiscale(block=4))
        ax = jf.plotting.wavelet_coefficients(estimate.details.coefficients())
        ```
    """
    scales = coefficients.details
    if not scales or scales[0].mean.ndim != 3 or not scales[0].mean.size:
        raise ValueError("Give the coefficients of one run, with a whole block of 2 or more steps.")
    check_state(state, scales[0].mean.shape[-1])
    spans = [2 ** (len(scales) - level) for level in range(len(scales))]
    rows = []
    for scale, span in zip(scales, spans, strict=True):
        mean, std = (np.asarray(a)[..., state].ravel() for a in (scale.mean, scale.std))
        rows.append(np.repeat(mean / np.where(std > 0, std, np.nan), span))
    ax, limit = axes_or_new(ax), np.nanmax(np.abs(rows), initial=1)
    image = ax.imshow(
        rows, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest"
    )
    ax.figure.colorbar(image, ax=ax, label="coefficient / its standard deviation")
    ax.set_yticks(range(len(spans)), map(str, spans))
    ax.set(xlabel="step", ylabel=f"scale of state {state} (steps)")
    return ax
