"""The symmetric poroelastic system nearest to a matrix that no scaling of rows makes symmetric.

A Jacobian has terms that the multiple-network poroelasticity (MPET) equations lack: from a
permeability that depends on strain, from advection, or from a temperature that acts one way. The
preconditioner is then built for a nearby MPET system, and the outer GMRES handles the difference.

Let 𝒜ᵢⱼ be the block between fields i and j. The fields are ordered as displacement, total pressure
and fluid networks. For i < j, 𝒜ᵢⱼ is taken to be the MPET term, because the solid's equations have
the fewest extra terms. Its *partner* is cᵢⱼ𝒜ᵢⱼᵀ, the least-squares fit to 𝒜ⱼᵢ. Field i's equation
is scaled by a factor fᵢ, so the block becomes fᵢ𝒜ᵢⱼ and its partner fⱼcᵢⱼ𝒜ᵢⱼᵀ. The two scalars fᵢ
and fⱼcᵢⱼ are both replaced by their geometric mean, which keeps the networks' coupling through the
solid and through exchange semidefinite. A block has no partner if cᵢⱼ is zero or has the wrong
sign, and is then dropped.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._petsc import Scope, allreduce, diagonal, index_set, mpi, paired
from .._report import Indefinite
from .fields import Fields, Role
from .row_scales import row_scales

# If the cosine between 𝒜ⱼᵢ and 𝒜ᵢⱼᵀ exceeds this in magnitude, both come from the same term of the
# model. A wrong relative sign is then a mistake in the equations.
_PROPORTIONAL = 0.99


@dataclass(frozen=True)
class SymmetrizedSystem:
    matrix: PETSc.Mat
    """The scaled system. Only a pressure's diagonal block may be nonsymmetric, as with advection.

    Multigrid can handle such a block.
    """
    row_factors: NDArray
    """The factor by which each row of the user's matrix was multiplied."""
    shares: NDArray
    """For each field j, the factor by which the geometric mean changes the block f₀𝒜₀ⱼ.

    Field 0 is the displacement, if there is one. The factor is 1 if the scaling alone makes the
    block equal to its partner's transpose, and 0 if the block has no partner.
    """


def symmetrize(
    matrix: PETSc.Mat, fields: Fields, fixed: NDArray, scope: Scope
) -> SymmetrizedSystem:
    """Return the nearest symmetric system. `fixed` marks the Dirichlet rows."""
    comm, labels, names = mpi(matrix), fields.labels(), fields.names
    count, entries = len(names), diagonal(matrix)
    result = scope.own(matrix.duplicate())
    parts = paired(matrix, result, np.where(fixed, -1, labels))
    squares, products, _ = allreduce(comm, sum(part.sums(count) for part in parts))
    diagonal_sign = allreduce(comm, np.bincount(labels, np.sign(entries) * ~fixed, count))
    signs = _signs(fields, diagonal_sign, products)
    ratios = _partner_ratios(squares, products, signs, names, fields)
    norms = np.triu(np.sqrt(squares))
    factors = signs * np.abs(row_scales(norms + (norms * ratios).T, solid=False)[0])

    shares = np.sqrt(np.abs(ratios * factors / factors[:, None]))
    upper = np.triu(factors[:, None] * shares, 1)
    # The result's block (i, j) is weights[i, j, 0] 𝒜ᵢⱼ + weights[i, j, 1] 𝒜ⱼᵢᵀ.
    weights = np.stack([upper + np.diag(factors), upper.T], axis=2)
    if fields.count(Role.DISPLACEMENT):
        weights[0, 0] = factors[0] / 2
    # An equation on the boundary (Firedrake's EquationBC) may have the opposite sign to the rest of
    # its field. Such rows are negated, except in the total pressure, whose block may have either
    # sign.
    definite = np.arange(count) != (1 if fields.count(Role.TOTAL_PRESSURE) else -1)
    flips = np.where(definite[labels] & (entries * diagonal_sign[labels] < 0), -1, 1)
    for part in parts:
        part.combine(weights, flips)
    result.stateIncrease()
    result.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    result.zeroRows(scope.own(index_set(result, np.flatnonzero(fixed))))
    return SymmetrizedSystem(result, factors[labels] * flips, shares[0])


def _signs(fields: Fields, diagonal_sign: NDArray, products: NDArray) -> NDArray:
    """Return a sign for each field that makes the solid's block positive, the networks' negative.

    The total pressure gets the sign that makes its coupling to the displacement symmetric.
    """
    signs = np.where(diagonal_sign < 0, 1.0, -1.0)
    if fields.count(Role.DISPLACEMENT):
        signs[0] *= -1
    if fields.count(Role.TOTAL_PRESSURE):
        signs[1] = signs[0] * (np.sign(products[0, 1]) or 1)
    return signs


def _partner_ratios(
    squares: NDArray, products: NDArray, signs: NDArray, names: list[str], fields: Fields
) -> NDArray:
    """Return cᵢⱼ with 𝒜ⱼᵢ ≈ cᵢⱼ 𝒜ᵢⱼᵀ for i < j, or zero where that ratio has the wrong sign.

    `squares` has the squared Frobenius norm of each block, and `products` has the Frobenius inner
    products of 𝒜ᵢⱼ with 𝒜ⱼᵢᵀ.
    """
    has_right_sign = products * np.outer(signs, signs) > 0
    proportional = -products * np.outer(signs, signs) > _PROPORTIONAL * np.sqrt(squares * squares.T)
    for i, j in np.argwhere(proportional[: len(names) - fields.count(Role.NETWORK)]):
        raise Indefinite(
            f"Not an MPET system: the coupling between {names[i]} and {names[j]} has the wrong "
            "sign in one of their equations, so the system is not definite."
        )
    return np.triu(np.divide(products, squares, np.zeros_like(squares), where=has_right_sign), 1)
