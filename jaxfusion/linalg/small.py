"""Products and factorisations of one matrix, written for the inside of a loop.

XLA compiles a loop into a single CPU kernel only if it holds no library call. Up to `SMALL` rows
these functions are therefore plain array arithmetic. Above that size a library call is the faster
one, and unrolling would make compilation slow. Use `jax.vmap` for stacks of matrices.
"""

# ruff: noqa: F401

from jaxfusion.linalg.factorizations.ldl import (
    decorrelator,
    divider,
    semidefinite_factors,
    semidefinite_root,
    semidefinite_whitener,
    whitener,
)
from jaxfusion.linalg.products import (
    SMALL,
    TINY,
    diagonal,
    from_diagonal,
    identity_like,
    matmul,
    matvec,
    restrict,
    sandwich,
    symmetrize,
    zero_where,
)
from jaxfusion.linalg.tolerances import epsilon
