"""Filtering in blocks of steps, with the wavelet coefficients of each block."""

from jaxfusion.methods.multiscale.method import Multiscale

__all__ = ["Multiscale"]
