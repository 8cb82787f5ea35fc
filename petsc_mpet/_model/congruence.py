"""Simultaneous diagonalization of two small symmetric matrices by congruence.

The block of J fluid networks is K⊗L + Γ⊗M, where L and M are a scalar stiffness matrix and mass
matrix, and K and Γ are J×J. If PᵀKP and PᵀΓP are both diagonal, the change of variables p = (P⊗I)
p̃ splits that block into J independent reaction–diffusion problems.

This is Lemma 2.1 and equations (3.4) to (3.6) of Piersanti, Lee, Thompson, Mardal and Rognes,
"Parameter robust preconditioning by congruence for multiple-network poroelasticity".
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike, NDArray
from scipy.linalg.lapack import dgejsv
from scipy.sparse.csgraph import connected_components

from .._report import MPETError

# After a matrix is scaled to a unit diagonal, asymmetry or a negative eigenvalue that is smaller
# than this counts as rounding error.
_ROUNDING = 1e-10


class Congruence(NamedTuple):
    """The matrix P, the diagonal of PᵀKP, and the diagonal of PᵀΓP."""

    P: NDArray
    K: NDArray
    Gamma: NDArray


def congruence(K: ArrayLike, Gamma: ArrayLike) -> Congruence:
    """Find the matrix P that makes both PᵀKP and PᵀΓP diagonal.

    This is the change of variables by which ``MPETPC`` decouples J fluid networks into J scalar
    problems, called modes. The preconditioner calls this function itself; call it to inspect the
    modes of a model, or to build a preconditioner of your own. It needs only numpy and scipy.

    Parameters
    ----------
    K : array_like
        A symmetric positive definite J×J matrix, or a vector of length J for a diagonal matrix. In
        MPET, K holds the networks' conductivities.
    Gamma : array_like
        A symmetric J×J matrix Γ, or a vector of length J for a diagonal matrix. In MPET, Γ holds
        the terms without derivatives: storage, exchange and the solid's compressibility.

    Returns
    -------
    P : numpy.ndarray
        The J×J matrix whose columns are the eigenvectors of Γv = γKv, in order of increasing γ.
        Each column has the 2-norm 1, and its entry of largest magnitude is positive. If the
        networks fall into groups that neither K nor Γ couples, each column is nonzero in one group
        only.
    K : numpy.ndarray
        The diagonal of PᵀKP.
    Gamma : numpy.ndarray
        The diagonal of PᵀΓP. The three results form a named tuple.

    Raises
    ------
    MPETError
        If a matrix is not square, finite and symmetric, if the two shapes differ, or if K is not
        positive definite.

    Notes
    -----
    The equation numbers are those of Piersanti, Lee, Thompson, Mardal and Rognes, *Parameter robust
    preconditioning by congruence for multiple-network poroelasticity*. Lemma 2.1 shows that P
    exists, and (3.8) builds it from eigenvectors. The two diagonals are (3.6) for flow without a
    solid, and (4.18) and (4.19) for MPET. They are the coefficients of the preconditioners (3.7)
    and (4.23).

    Equation (4.19) has Γ = τE + ααᵀ/λ, with the time step τ, the exchange matrix E of (3.1), the
    Biot–Willis coefficients α and Lamé's λ. By default ``MPETPC`` adds the diagonal matrix of the
    storage coefficients to Γ, as Remark 4.4 does.

    Repeated eigenvalues need no special treatment here. If Γ is positive semidefinite, a Jacobi SVD
    keeps the small eigenvalues accurate even beside ones that are twenty orders of magnitude
    larger.

    Examples
    --------
    Two networks with very different conductivities and strong exchange:

    >>> import numpy as np
    >>> import petsc_mpet
    >>> K, Gamma = np.diag([1, 1e-6]), np.array([[1e6, -1e6], [-1e6, 1e6]])
    >>> P, modal_K, modal_Gamma = petsc_mpet.congruence(K, Gamma)
    >>> np.allclose(P.T @ K @ P, np.diag(modal_K))
    True

    In the first mode both pressures are equal, so that exchange does not act on it:

    >>> P[:, 0].round(4).tolist()
    [0.7071, 0.7071]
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
    """Return `values` as a checked symmetric matrix. A vector gives a diagonal matrix."""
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
    """Return the eigenvalues and eigenvectors of Γv = γKv, with small γ as accurate as large γ.

    The error of `scipy.linalg.eigh` is proportional to the largest γ, which can be twenty orders of
    magnitude above the smallest. With K = RᵀR and Γ = FᵀF, the γ are the squared singular values of
    FR⁻¹. A one-sided Jacobi SVD computes those accurately however the columns are scaled. If Γ is
    indefinite, so that F does not exist, or is zero, `eigh` is used.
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
    F_R_inverse = scipy.linalg.solve_triangular(R, F.T, trans="T").T
    # `joba=2` makes LAPACK pivot on rows as well as columns. `jobv=1` makes it compute the right
    # singular vectors V as the product of the Jacobi rotations.
    values, _, V, (divisor, factor, *_), _, info = dgejsv(F_R_inverse, joba=2, jobv=1)
    if info:
        raise scipy.linalg.LinAlgError("the Jacobi SVD did not converge")
    return (values * factor / divisor) ** 2, scipy.linalg.solve_triangular(R, V)
