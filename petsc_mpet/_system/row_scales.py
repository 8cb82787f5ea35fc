"""Finding the factor on each field's equation that makes a block matrix symmetric.

The functions work on a small table T, with a row and a column for each field. Its entries are
Tᵢⱼ = xᵢᵀ 𝒜ᵢⱼ xⱼ, where 𝒜ᵢⱼ is the matrix block between fields i and j, and xᵢ is field i of a
random vector. Factors dᵢ that make the matrix symmetric satisfy dᵢTᵢⱼ = dⱼTⱼᵢ.
"""

import numpy as np
from numpy.typing import NDArray

from .._petsc import ROUNDING

# The relative error that cancellation may leave in T. A ratio this close to ±1 is taken as ±1.
_RATIO_TOLERANCE = 1e-6


def row_scales(table: NDArray, solid: bool) -> tuple[NDArray, bool]:
    """Return the factors d with dᵢTᵢⱼ = dⱼTⱼᵢ, and whether T was symmetric already.

    Each group of coupled fields has one arbitrary factor, which is chosen as ±1. If `solid` is
    true, field 0 is the displacement, and its scaled diagonal is positive. The scaled diagonal of
    the first field of any other group is negative, as that of a fluid pressure is.
    """
    count, strength = len(table), link_strengths(table)
    factors, symmetric = np.zeros(count), True
    while not factors.all():
        # Each factor comes from the strongest coupling to a field whose factor is known. A weak
        # coupling is unreliable: between two fluid networks, exchange may have cancelled the
        # coupling through the solid.
        links = np.where(np.outer(factors != 0, factors == 0), strength, 0)
        known, new = np.unravel_index(links.argmax(), links.shape)
        if links[known, new] > ROUNDING:
            ratio = table[known, new] / table[new, known]
            ratio = np.sign(ratio) if abs(abs(ratio) - 1) < _RATIO_TOLERANCE else ratio
            factors[new] = factors[known] * ratio
            symmetric &= bool(ratio == 1)
        else:
            root = np.flatnonzero(factors == 0)[0]
            factors[root] = (-1 if table[root, root] < 0 else 1) * (1 if solid and not root else -1)
    return factors, symmetric


def link_strengths(table: NDArray) -> NDArray:
    """Return the strengths of coupling √|TᵢⱼTⱼᵢ| / √|TᵢᵢTⱼⱼ|, which do not depend on scaling."""
    size = np.sqrt(np.abs(table.diagonal()))
    geometric_mean = np.sqrt(np.abs(table)) * np.sqrt(np.abs(table.T))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(geometric_mean > 0, geometric_mean / np.outer(size, size), 0)


def is_symmetric(table: NDArray) -> bool:
    """Return whether each Tᵢⱼ agrees with Tⱼᵢ. A nonzero entry never agrees with a zero one."""
    size = np.sqrt(np.abs(table.diagonal()))
    allowed = _RATIO_TOLERANCE * np.abs(table) + ROUNDING * np.outer(size, size) * (
        table * table.T != 0
    )
    return bool((np.abs(table - table.T) <= allowed).all())
