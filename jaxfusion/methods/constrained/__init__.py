"""Estimates that obey linear equalities, inequalities and bounds."""

from jaxfusion.methods.constrained.method import Constrained

__all__ = ["Constrained"]
