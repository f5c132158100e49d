"""The square-root filter and smoother."""

from jaxfusion.methods.square_root.method import SquareRoot

__all__ = ["SquareRoot"]
