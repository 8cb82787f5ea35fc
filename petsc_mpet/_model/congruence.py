"""Simultaneous diagonalization by congruence: the dense algebra, apart from PETSc."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike, NDArray
from scipy.linalg.lapack import dgejsv
from scipy.sparse.csgraph import connected_components

from .._report import MPETError

# Skewness or a negative eigenvalue below this, on a unit diagonal, is rounding.
_ROUNDING = 1e-10


class Congruence(NamedTuple):
    """P, with the diagonals of PᵀKP and PᵀΓP."""

    P: NDArray
    K: NDArray
    Gamma: NDArray


def congruence(K: ArrayLike, Gamma: ArrayLike) -> Congruence:
    """Return P and the diagonals of PᵀKP and PᵀΓP, both of which P makes diagonal.

    K is symmetric positive definite and Γ symmetric, both J×J; a vector stands for a
    diagonal matrix. The columns of P have unit length and ascend in Γ/K. A column never
    mixes networks that neither matrix couples.
    """
    K, Gamma = _symmetric(K, "K"), _symmetric(Gamma, "Gamma")
    if K.shape != Gamma.shape:
        raise MPETError(f"K and Gamma need the same shape, not {K.shape} and {Gamma.shape}")

    P, ratios = np.zeros_like(K), np.zeros(len(K))
    count, labels = connected_components((K != 0) | (Gamma != 0))
    for label in range(count):
        group = np.flatnonzero(labels == label)
        block = np.ix_(group, group)
        ratios[group], P[block] = _eigenpairs(K[block], Gamma[block])

    order = np.argsort(ratios, kind="stable")
    P = P[:, order]
    P /= P[np.abs(P).argmax(axis=0), np.arange(len(P))]
    P /= np.linalg.norm(P, axis=0)
    modal_K = np.einsum("ik,ij,jk->k", P, K, P)
    return Congruence(P, modal_K, modal_K * ratios[order])


def _symmetric(values: ArrayLike, name: str) -> NDArray:
    matrix = np.atleast_1d(np.asarray(values, dtype=float))
    if matrix.ndim == 1:
        matrix = np.diag(matrix)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise MPETError(f"{name} must be a square matrix or its diagonal, not {matrix.shape}")
    if not np.isfinite(matrix).all():
        raise MPETError(f"{name} must be finite, but is {matrix.tolist()}")
    size = np.sqrt(np.abs(matrix.diagonal()))
    if (np.abs(matrix - matrix.T) > _ROUNDING * (np.outer(size, size) + np.abs(matrix))).any():
        raise MPETError(f"{name} must be symmetric, but is {matrix.tolist()}")
    return (matrix + matrix.T) / 2


def _eigenpairs(K: NDArray, Gamma: NDArray) -> tuple[NDArray, NDArray]:
    """Solve Γv = γKv, for small γ as accurately as for large.

    `eigh` errs by a fraction of the largest γ, which can be twenty decades above the
    smallest. With K = RᵀR and Γ = FᵀF, the γ are the squared singular values of FR⁻¹,
    and a one-sided Jacobi SVD finds those whatever the scaling of the columns.
    """
    try:
        R = scipy.linalg.cholesky(K)
    except scipy.linalg.LinAlgError:
        raise MPETError(f"K must be positive definite, but is {K.tolist()}") from None
    size = np.sqrt(np.abs(Gamma.diagonal()))
    size[size == 0] = 1
    spectrum, basis = scipy.linalg.eigh(Gamma / np.outer(size, size))
    if spectrum[0] < -_ROUNDING or not Gamma.any():
        return scipy.linalg.eigh(Gamma, K)

    F = np.sqrt(spectrum.clip(0))[:, None] * basis.T * size
    graded = scipy.linalg.solve_triangular(R, F.T, trans="T").T
    # The two jobs ask for pivoting on rows as well, and for V as the product of the rotations.
    values, _, V, (divisor, factor, *_), _, info = dgejsv(graded, joba=2, jobv=1)
    if info:
        raise scipy.linalg.LinAlgError("the Jacobi SVD did not converge")
    return (values * factor / divisor) ** 2, scipy.linalg.solve_triangular(R, V)
