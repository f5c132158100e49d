"""The wavelet transform of one block, from PyWavelets."""

from typing import Any

import numpy as np
from jaxtyping import Float

_CHOICE = 'Use an orthogonal wavelet, such as "haar", "db4", "sym4" or "coif2".'


def check_wavelet(name: Any) -> None:
    """Raise unless `name` is that of an orthogonal wavelet."""
    import pywt

    if not isinstance(name, str):
        raise ValueError(f"wavelet must be a name, not a {type(name).__name__}. {_CHOICE}")
    if name not in pywt.wavelist():
        raise ValueError(f"PyWavelets has no wavelet {name!r}. {_CHOICE}")
    if name not in pywt.wavelist(kind="discrete") or not pywt.Wavelet(name).orthogonal:
        raise ValueError(f"The wavelet {name!r} is not orthogonal. {_CHOICE}")


def transform_matrix(name: str, block: int) -> Float[np.ndarray, "coefficient step"]:
    """The periodic transform to full depth: the approximation, then details from coarse to fine."""
    import pywt

    # `wavedec` would warn of filters that are longer than a level. They wrap, and stay orthogonal.
    approximation, details = np.eye(block), []
    while len(approximation) > 1:
        approximation, detail = pywt.dwt(approximation, name, mode="periodization", axis=0)
        details.append(detail)
    return np.concatenate([approximation, *reversed(details)])
