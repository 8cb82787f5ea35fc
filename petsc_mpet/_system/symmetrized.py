"""The MPET system nearest to an operator that no scaling makes symmetric.

A Jacobian has terms that MPET lacks: from a permeability that depends on strain, from advection,
from a temperature that acts one way. Between two fields, the block in the earlier field's equation
is taken for the model's, as the solid's equations are the least disturbed. Only the part of its
mirror image that is proportional to it counts as its partner. A pair becomes its geometric mean,
which keeps ααᵀ/λ and the exchange semidefinite, and an entry without a partner is left to GMRES.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._petsc import Scope, allreduce, diagonal, index_set, mpi, paired
from .._report import Indefinite
from .fields import Fields, Role
from .row_scales import row_scales

# Blocks this closely proportional are one term of the model, so their sign is no accident.
_SAME_TERM = 0.99


@dataclass(frozen=True)
class SymmetrizedSystem:
    matrix: PETSc.Mat
    """Scaled. Only a network's own block may still be skew, as multigrid can follow it."""
    row_factors: NDArray
    """What the operator's rows were multiplied by."""
    shares: NDArray
    """The factor on each field's coupling to the first: 1 with a partner, and 0 without."""


def symmetrize(
    matrix: PETSc.Mat, fields: Fields, fixed: NDArray, scope: Scope
) -> SymmetrizedSystem:
    comm, labels, names = mpi(matrix), fields.labels(), fields.names
    count, entries = len(names), diagonal(matrix)
    result = scope.own(matrix.duplicate())
    parts = paired(matrix, result, np.where(fixed, -1, labels))
    squares, products = allreduce(comm, sum(part.sums(count) for part in parts))
    diagonal_sign = allreduce(comm, np.bincount(labels, np.sign(entries) * ~fixed, count))
    signs = _signs(fields, diagonal_sign, products)
    ratios = _partner_ratios(squares, products, signs, names, fields)
    norms = np.triu(np.sqrt(squares))
    factors = signs * np.abs(row_scales(norms + (norms * ratios).T, solid=False)[0])

    shares = np.sqrt(np.abs(ratios * factors / factors[:, None]))
    upper = np.triu(factors[:, None] * shares, 1)
    weights = np.stack([upper + np.diag(factors), upper.T], axis=2)
    if fields.count(Role.DISPLACEMENT):
        weights[0, 0] = factors[0] / 2
    # A boundary equation may have the other sign than its field's.
    definite = np.arange(count) != (1 if fields.count(Role.TOTAL_PRESSURE) else -1)
    turns = np.where(definite[labels] & (entries * diagonal_sign[labels] < 0), -1, 1)
    for part in parts:
        part.combine(weights, turns)
    result.stateIncrease()
    result.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    result.zeroRows(scope.own(index_set(result, np.flatnonzero(fixed))))
    return SymmetrizedSystem(result, factors[labels] * turns, shares[0])


def _signs(fields: Fields, diagonal_sign: NDArray, products: NDArray) -> NDArray:
    """Return the signs that make the solid's block positive, and the networks' negative."""
    signs = np.where(diagonal_sign < 0, 1.0, -1.0)
    if fields.count(Role.DISPLACEMENT):
        signs[0] *= -1
    if fields.count(Role.TOTAL_PRESSURE):
        signs[1] = signs[0] * (np.sign(products[0, 1]) or 1)
    return signs


def _partner_ratios(
    squares: NDArray, products: NDArray, signs: NDArray, names: list[str], fields: Fields
) -> NDArray:
    """Return cᵢⱼ with 𝒜ⱼᵢ ≈ cᵢⱼ 𝒜ᵢⱼᵀ for i < j, or zero where that has the wrong sign."""
    right = products * np.outer(signs, signs) > 0
    proportional = -products * np.outer(signs, signs) > _SAME_TERM * np.sqrt(squares * squares.T)
    for i, j in np.argwhere(proportional[: len(names) - fields.count(Role.NETWORK)]):
        raise Indefinite(
            f"Not an MPET system: the coupling between {names[i]} and {names[j]} has the wrong "
            "sign in one of their equations, so the system is not definite."
        )
    return np.triu(np.divide(products, squares, np.zeros_like(squares), where=right), 1)
