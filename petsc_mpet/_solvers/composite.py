"""Three ways to combine solvers for parts of a system into a solver for the whole.

They are a block factorization, a subspace correction, and a change of variables by a Kronecker
product. A *solver* is an `Operator` that approximates an inverse. Every result has a transpose.
"""

from functools import partial, reduce
from operator import add

import numpy as np
from numpy.typing import NDArray

from .._kernels import put, take
from .operators import Operator

Block = tuple[NDArray, Operator]
"""The local rows of one block, and a solver on them. A row of −1 is read as 0 and not written."""


def block_factorization(
    first: Block,
    schur: Block,
    lower: Operator | None = None,
    upper: Operator | None = None,
    rest: NDArray | float = 0,
) -> Operator:
    """Return the inverse of [A G; B C] from solvers for A and for S = C − B A⁻¹ G:

        x₁ = A⁻¹b₁,      x₂ = S⁻¹(b₂ − B x₁),      x₁ −= A⁻¹G x₂.

    `first` and `schur` have the rows and the solvers of A and of S. `lower` is B, and `upper` is
    A⁻¹G. Omitting one of these two gives a block triangular solver, and omitting both a block
    diagonal one. In rows that belong to neither block, the result is b times `rest`.
    """
    (one, A), (two, S) = ((_Rows(rows), x) for rows, x in (first, schur))

    def joined(x1: NDArray, x2: NDArray, b: NDArray) -> NDArray:
        return two.put(x2, one.put(x1, rest * b if np.ndim(rest) or rest else np.zeros(len(b))))

    def apply(b: NDArray) -> NDArray:
        x1, b2 = A(one.take(b)), two.take(b)
        x2 = S(b2 - lower(x1) if lower else b2)
        return joined(x1 - upper(x2) if upper else x1, x2, b)

    def apply_transpose(b: NDArray) -> NDArray:
        b1, b2 = one.take(b), two.take(b)
        x2 = S.T(b2 - upper.T(b1) if upper else b2)
        return joined(A.T(b1 - lower.T(x2) if lower else b1), x2, b)

    return Operator(apply, apply_transpose)


class _Rows:
    """Reads and writes some rows of an array. Consecutive rows are read as a view, not copied."""

    def __init__(self, rows: NDArray) -> None:
        self._rows = rows = rows.astype(np.int32).ravel()
        is_a_range = len(rows) and rows[0] >= 0 and (np.diff(rows) == 1).all()
        self._range = slice(rows[0], rows[-1] + 1) if is_a_range else None

    def take(self, values: NDArray) -> NDArray:
        return values[self._range] if self._range else take(values, self._rows)

    def put(self, values: NDArray, whole: NDArray) -> NDArray:
        if self._range is None:
            return put(values, self._rows, whole)
        whole[self._range] = values
        return whole


def subspace_correction(
    parts: list[tuple[Operator, Operator]], matrix: Operator | None = None
) -> Operator:
    """Return the additive subspace correction Σ Z C⁻¹ Zᵀ, from pairs of a basis Z and solver C⁻¹.

    If the system's `matrix` is given, the correction is symmetric multiplicative instead: the parts
    are applied from first to last and back to the first, each to the current residual.
    """
    corrections = [basis @ solver @ basis.T for basis, solver in parts]
    if matrix is None:
        return reduce(add, corrections)
    return in_turn(corrections + corrections[-2::-1], matrix)


def in_turn(solvers: list[Operator], matrix: Operator) -> Operator:
    """Return the multiplicative combination: each solver in turn corrects the current residual."""

    def sweep(A: Operator, steps: list[Operator], b: NDArray) -> NDArray:
        x = steps[0](b)
        for step in steps[1:]:
            x = x + step(b - A(x))
        return x

    transposes = [step.T for step in reversed(solvers)]
    return Operator(partial(sweep, matrix, solvers), partial(sweep, matrix.T, transposes))


def kronecker(P: NDArray, blocks: list[Operator]) -> Operator:
    """Return (P⊗I) diag(blocks) (Pᵀ⊗I), for a small dense matrix P.

    The unknowns are ordered by node, with len(P) of them at each node. `blocks` has one scalar
    solver for each column of P.
    """

    def apply(solvers: list[Operator], b: NDArray) -> NDArray:
        modes = P.T @ b.reshape(-1, len(P)).T
        for mode, solver in zip(modes, solvers, strict=True):
            mode[:] = solver(mode)
        return (modes.T @ P.T).ravel()

    return Operator(partial(apply, blocks), partial(apply, [block.T for block in blocks]))
