"""The three ways in which solvers for parts make a solver for the whole."""

from functools import partial, reduce
from operator import add

import numpy as np
from numpy.typing import NDArray

from .._kernels import put, take
from .operators import Operator

Block = tuple[NDArray, Operator]
"""Some rows of a vector, or −1 for none, and a solver on them."""


def block_factorization(
    first: Block,
    schur: Block,
    lower: Operator | None = None,
    upper: Operator | None = None,
    rest: NDArray | float = 0,
) -> Operator:
    """Return the inverse of [A G; B C] from solvers for A and for S = C − B A⁻¹ G:

        x₁ = A⁻¹b₁,      x₂ = S⁻¹(b₂ − B x₁),      x₁ −= A⁻¹G x₂.

    `lower` is B and `upper` is A⁻¹G. Without one it is block triangular, and without both block
    diagonal. Rows of neither block are multiplied by `rest`.
    """
    (one, A), (two, S) = ((rows.astype(np.int32).ravel(), x) for rows, x in (first, schur))

    def apply(b: NDArray) -> NDArray:
        x1, b2 = A(take(b, one)), take(b, two)
        x2 = S(b2 - lower(x1) if lower else b2)
        return put(x2, two, put(x1 - upper(x2) if upper else x1, one, rest * b))

    def apply_transpose(b: NDArray) -> NDArray:
        b1, b2 = take(b, one), take(b, two)
        x2 = S.T(b2 - upper.T(b1) if upper else b2)
        return put(x2, two, put(A.T(b1 - lower.T(x2) if lower else b1), one, rest * b))

    return Operator(apply, apply_transpose)


def subspace_correction(
    parts: list[tuple[Operator, Operator]], matrix: Operator | None = None
) -> Operator:
    """Return Σ Z C⁻¹ Zᵀ, from each part's basis Z and solver C⁻¹.

    With the `matrix` it is multiplicative: each part in turn, and back, corrects what is left.
    """
    corrections = [basis @ solver @ basis.T for basis, solver in parts]
    if matrix is None:
        return reduce(add, corrections)

    def sweep(A: Operator, steps: list[Operator], b: NDArray) -> NDArray:
        x = steps[0](b)
        for step in steps[1:] + steps[-2::-1]:
            x = x + step(b - A(x))
        return x

    transposes = [step.T for step in corrections]
    return Operator(partial(sweep, matrix, corrections), partial(sweep, matrix.T, transposes))


def kronecker(P: NDArray, blocks: list[Operator]) -> Operator:
    """Return (P⊗I) diag(blocks) (Pᵀ⊗I), for unknowns that go node by node."""

    def apply(solvers: list[Operator], b: NDArray) -> NDArray:
        modes = P.T @ b.reshape(-1, len(P)).T
        for mode, solver in zip(modes, solvers, strict=True):
            mode[:] = solver(mode)
        return (modes.T @ P.T).ravel()

    return Operator(partial(apply, blocks), partial(apply, [block.T for block in blocks]))
