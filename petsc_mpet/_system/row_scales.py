"""The factor on each field's equation that makes the operator symmetric."""

import numpy as np
from numpy.typing import NDArray

from .._petsc import ROUNDING

# A factor this close to ±1 is that, but for cancellation in the probe.
_UNIT = 1e-6


def row_scales(table: NDArray, solid: bool) -> tuple[NDArray, bool]:
    """Return d with dᵢTᵢⱼ = dⱼTⱼᵢ, and whether T was symmetric already.

    Tᵢⱼ = xᵢᵀ 𝒜ᵢⱼ xⱼ. With a `solid`, field 0 is the displacement, and its diagonal becomes
    positive; that of a group of networks that is coupled to no solid becomes negative.
    """
    count, strength = len(table), link_strengths(table)
    factors, symmetric = np.zeros(count), True
    while not factors.all():
        # Following the strongest links avoids those in which exchange has cancelled ααᵀ/λ.
        links = np.where(np.outer(factors != 0, factors == 0), strength, 0)
        known, new = np.unravel_index(links.argmax(), links.shape)
        if links[known, new] > ROUNDING:
            ratio = table[known, new] / table[new, known]
            ratio = np.sign(ratio) if abs(abs(ratio) - 1) < _UNIT else ratio
            factors[new] = factors[known] * ratio
            symmetric &= bool(ratio == 1)
        else:
            root = np.flatnonzero(factors == 0)[0]
            factors[root] = (-1 if table[root, root] < 0 else 1) * (1 if solid and not root else -1)
    return factors, symmetric


def link_strengths(table: NDArray) -> NDArray:
    """Return √|TᵢⱼTⱼᵢ| over √|TᵢᵢTⱼⱼ|, which no scaling changes."""
    size = np.sqrt(np.abs(table.diagonal()))
    mutual = np.sqrt(np.abs(table)) * np.sqrt(np.abs(table.T))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(mutual > 0, mutual / np.outer(size, size), 0)


def is_symmetric(table: NDArray) -> bool:
    """Whether each entry agrees with its mirror image, however small both are."""
    size = np.sqrt(np.abs(table.diagonal()))
    allowed = _UNIT * np.abs(table) + ROUNDING * np.outer(size, size) * (table * table.T != 0)
    return bool((np.abs(table - table.T) <= allowed).all())
