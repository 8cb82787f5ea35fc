"""The threshold incomplete factorization `IncompleteFactor`, compared with scipy's direct solver.

`width` is the number of unknowns in a block. With the thresholds `COMPLETE`, no entry is dropped.
"""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import spsolve

from petsc_mpet._kernels import Dropping, Entries, IncompleteFactor, Nest, SymmetricBSR

NODES = 60
COMPLETE = Dropping(keep=0, update=0, max_fill=100, max_updates=100)
widths = pytest.mark.parametrize("width", [1, 2, 3])


def random_matrix(width, seed=0):
    return scipy.sparse.random(NODES * width, NODES * width, 0.04 / width, "csr", rng=seed)


def definite(width, shift=1.0):
    root = random_matrix(width)
    return (root @ root.T + shift * scipy.sparse.eye(root.shape[0])).tocsr()


def laplacian(n, dimension=2):
    line = scipy.sparse.diags([-1.0, 2, -1], [-1, 0, 1], (n, n))
    matrix = line
    for _ in range(dimension - 1):
        matrix = scipy.sparse.kronsum(matrix, line)
    return matrix.tocsr()


def factor_of(matrix, width, dropping, order=None, index=np.int32):
    matrix, size = matrix.tocsr(), matrix.shape[0]
    entries = Entries(matrix.indptr.astype(index), matrix.indices.astype(index), matrix.data)
    triangle = SymmetricBSR(Nest.of(entries), np.arange(size).reshape(-1, width), np.ones(size))
    return IncompleteFactor(triangle.lower, triangle.diagonal, dropping, order)


def inverse_of(factor, size, transpose=False):
    return np.transpose([factor.solve(unit, transpose) for unit in np.eye(size)])


def error(found, right):
    return np.linalg.norm(found - right) / np.linalg.norm(right)


def load(matrix):
    return np.random.default_rng(1).normal(size=matrix.shape[0])


@widths
@pytest.mark.parametrize("index", [np.int32, np.int64])
def test_a_factor_without_dropping_solves_to_single_precision(width, index):
    A = definite(width)
    found = factor_of(A, width, COMPLETE, index=index).solve(load(A))
    assert error(found, spsolve(A, load(A))) < 1e-6


@widths
def test_the_units_of_the_unknowns_do_not_matter(width):
    A, dropping = definite(width), Dropping(0.1, 0.01, 5, 10)
    units = 10 ** np.random.default_rng(2).uniform(-60, 60, A.shape[0])
    scaled = scipy.sparse.diags(units) @ A @ scipy.sparse.diags(units)
    found = units * factor_of(scaled, width, dropping).solve(units * load(A))
    assert error(found, factor_of(A, width, dropping).solve(load(A))) < 1e-6


@widths
@pytest.mark.parametrize("transpose", [False, True])
def test_a_complete_factor_solves_an_unsymmetric_system(width, transpose):
    A = (definite(width) + random_matrix(width, 3) / 2).tocsr()
    found = IncompleteFactor.of_unsymmetric(A, width, COMPLETE).solve(load(A), transpose)
    assert error(found, spsolve(A.T if transpose else A, load(A))) < 1e-6


@widths
def test_the_symmetric_and_unsymmetric_factorizations_agree_on_a_symmetric_matrix(width):
    A, dropping, order = definite(width), Dropping(0.1, 0.01, 5, 10), np.arange(NODES)[::-1]
    both = IncompleteFactor.of_unsymmetric(A, width, dropping, order)
    assert error(both.solve(load(A)), factor_of(A, width, dropping, order).solve(load(A))) < 1e-6


@widths
@pytest.mark.parametrize("stabilised", [True, False])
def test_a_complete_factor_solves_a_saddle_point_system(width, stabilised):
    B = (random_matrix(width, 4) + scipy.sparse.eye(NODES * width)).tocsr()[: 10 * width]
    C = -0.1 * scipy.sparse.eye(10 * width) if stabilised else None
    K = scipy.sparse.bmat([[definite(width), B.T], [B, C]], "csr")
    order = None if stabilised else np.arange(NODES + 10)
    assert error(factor_of(K, width, COMPLETE, order).solve(load(K)), spsolve(K, load(K))) < 1e-5


def test_an_indefinite_matrix_is_factored_if_pivots_may_change_their_signs():
    A = (laplacian(8) - 1.3 * scipy.sparse.eye(64)).tocsr()
    factor = IncompleteFactor.of_unsymmetric(A, 1, COMPLETE, keeps_signs=False)
    assert not factor.safeguard.shift and error(factor.solve(load(A)), spsolve(A, load(A))) < 1e-4


def test_smaller_thresholds_give_a_better_factor_that_is_symmetric_and_definite():
    A, conditions = laplacian(18), []
    for keep in 0.1, 0.01, 0.001:
        inverse = inverse_of(factor_of(A, 2, Dropping(keep, keep / 10, 50, 50)), A.shape[0])
        spectrum = np.linalg.eigvals(inverse @ A).real
        assert np.abs(inverse - inverse.T).max() < 1e-12 and spectrum.min() > 0
        conditions.append(spectrum.max() / spectrum.min())
    assert conditions[0] > conditions[1] > conditions[2] and conditions[2] < 1.05


@pytest.mark.parametrize("max_fill", [0.5, 2, 4])
def test_more_entries_are_dropped_to_stay_within_the_limit_on_fill(max_fill):
    A = laplacian(12, 3)
    factor = factor_of(A, 1, Dropping(1e-6, 1e-9, max_fill, 10))
    own = A.shape[0] / (A.nnz + A.shape[0])  # The pivots do not count towards the limit.
    assert 0.75 * max_fill < factor.fill - own * (1 - max_fill) <= max_fill + 0.05
    assert load(A) @ factor.solve(load(A)) > 0


def test_a_breakdown_restarts_the_factorization_with_more_compensation():
    A = (laplacian(30) @ laplacian(30)).tocsr()  # The biharmonic operator is no M-matrix.
    factor = factor_of(A, 1, Dropping(0.1, 0.1, 10, 10))
    assert factor.safeguard.compensation > 0.2 and not factor.safeguard.shift
    assert np.linalg.eigvalsh(inverse_of(factor, A.shape[0]))[0] > 0


def test_a_matrix_that_is_not_quite_definite_is_shifted():
    A = laplacian(10)
    A -= (1 + 1e-5) * np.linalg.eigvalsh(A.toarray())[0] * scipy.sparse.eye(100)
    factor = factor_of(A, 1, COMPLETE)
    assert 0 < factor.safeguard.shift <= 1e-4 and np.linalg.eigvalsh(inverse_of(factor, 100))[0] > 0


@widths
def test_the_solution_is_zero_in_empty_rows_and_columns(width):
    A, is_free = definite(width), np.arange(NODES * width) % 7 > 0
    mask = scipy.sparse.diags(1.0 * is_free)
    found = factor_of(mask @ A @ mask, width, COMPLETE).solve(load(A))
    assert not found[~is_free].any()
    assert error(found[is_free], spsolve(A[is_free][:, is_free], load(A)[is_free])) < 1e-6


def test_a_consistent_singular_system_is_solved():
    A = laplacian(8)
    A -= scipy.sparse.diags(A @ np.ones(64))
    b = A @ load(A)
    assert error(A @ factor_of(A, 1, COMPLETE).solve(b), b) < 1e-5


def test_a_matrix_without_rows_is_factored():
    assert factor_of(scipy.sparse.csr_matrix((0, 0)), 3, COMPLETE).solve(np.zeros(0)).shape == (0,)


def test_an_entry_that_is_not_a_number_is_an_error():
    (A := laplacian(4)).data[4] = np.nan
    with pytest.raises(FloatingPointError):
        factor_of(A + A.T, 1, COMPLETE)
