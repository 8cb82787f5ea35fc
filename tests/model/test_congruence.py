"""`congruence` diagonalizes both matrices, even if their entries span twenty decades."""

import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg

from petsc_mpet import MPETError, congruence


def random_pencil(seed, decades):
    """Return K and Γ of a random model, in which any of exchange, storage and 1/λ may vanish."""
    rng = np.random.default_rng(seed)
    J = rng.integers(1, 9)

    def spread(*shape):
        return 10 ** rng.uniform(-decades / 2, decades / 2, shape)

    exchange = np.triu(spread(J, J) * (rng.random((J, J)) < rng.choice([0, 0.4, 1])), 1)
    exchange += exchange.T
    alpha = rng.random(J)
    Gamma = np.diag(exchange.sum(axis=1)) - exchange
    Gamma += rng.integers(2) * np.diag(spread(J))
    Gamma += rng.integers(2) * np.outer(alpha, alpha) / spread()
    return np.diag(spread(J)), Gamma


def exactly_transformed(P, matrix):
    """Return PᵀMP for the matrix M, computed in rational arithmetic."""
    rational = np.vectorize(Fraction)
    return (rational(P).T @ rational(matrix) @ rational(P)).astype(float)


@pytest.mark.parametrize("decades", [2, 12, 20])
def test_every_mode_is_decoupled_relative_to_its_own_size(decades):
    for seed in range(100):
        K, Gamma = random_pencil(seed, decades)
        P, modal_K, modal_Gamma = congruence(K, Gamma)
        assert (modal_K > 0).all() and (modal_Gamma >= 0).all()
        for matrix, diagonal in (K, modal_K), (Gamma, modal_Gamma):
            # Rounding the matrix's own entries moves a mode by a fraction of this size.
            size = np.abs(P).T @ np.sqrt(matrix.diagonal())
            error = exactly_transformed(P, matrix) - np.diag(diagonal)
            assert (np.abs(error) <= 1e-12 * np.outer(size, size)).all(), seed


def test_ratios_are_the_generalized_eigenvalues_for_a_full_K():
    rng = np.random.default_rng(0)
    for shift in 0, -3:
        K, Gamma = (x @ x.T for x in rng.normal(size=(2, 5, 5)))
        Gamma += shift * np.eye(5)
        P, modal_K, modal_Gamma = congruence(K, Gamma)
        assert modal_Gamma / modal_K == pytest.approx(scipy.linalg.eigvalsh(Gamma, K))
        assert pytest.approx(np.diag(modal_K), abs=1e-12) == P.T @ K @ P
        assert P.T @ Gamma @ P == pytest.approx(np.diag(modal_Gamma), abs=1e-11)


def test_repeated_eigenvalues():
    P, modal_K, modal_Gamma = congruence(np.ones(6), 6 * np.eye(6) - 1)
    assert pytest.approx(np.eye(6), abs=1e-14) == P.T @ P
    assert modal_Gamma / modal_K == pytest.approx([0, 6, 6, 6, 6, 6], abs=1e-13)


def test_uncoupled_networks_stay_apart():
    assert (np.eye(3) == congruence([3, 2, 1], np.zeros((3, 3))).P).all()


def test_the_papers_three_network_example():
    # The eigenvalue 101.01 is double, so the paper's P is one of many: compare invariants.
    K = np.diag([1, 1e-4, 1e-2])
    E = np.array([[1.01, -0.01, -1], [-0.01, 0.0101, -1e-4], [-1, -1e-4, 1.0001]])
    P, modal_K, modal_E = congruence(K, E)
    assert modal_E / modal_K == pytest.approx([0, 101.01, 101.01], abs=1e-10)
    assert P[:, 0] == pytest.approx([0.57735] * 3, rel=1e-5)
    assert modal_K[0] == pytest.approx(0.33670, rel=1e-5)
    assert pytest.approx(np.diag(modal_K), abs=1e-14) == P.T @ K @ P
    assert pytest.approx(np.diag(modal_E), abs=1e-13) == P.T @ E @ P


def test_the_papers_two_network_example():
    P, modal_K, modal_Gamma = congruence([1, 1], np.eye(2) + 0.25)
    assert np.abs(P) == pytest.approx(np.full((2, 2), 0.5**0.5))
    assert modal_K == pytest.approx([1, 1])
    assert modal_Gamma == pytest.approx([1, 3 / 2])
    assert pytest.approx([0, 0.5**0.5], abs=1e-15) == P.T @ [0.5, 0.5]


@pytest.mark.parametrize(
    ("K", "Gamma", "cause"),
    [
        ([1, 0], np.eye(2), "positive definite"),
        ([1, 1], [[1, 2], [0, 1]], "symmetric"),
        ([1, np.nan], np.eye(2), "finite"),
        ([1, 1], np.eye(3), "same shape"),
        (np.ones((2, 3)), np.eye(2), "square"),
    ],
)
def test_bad_pencils_are_refused(K, Gamma, cause):
    with pytest.raises(MPETError, match=cause):
        congruence(K, Gamma)


def test_needs_neither_petsc_nor_firedrake():
    program = (
        "import sys, petsc_mpet; petsc_mpet.congruence([1], [1]);"
        "assert not {'petsc4py', 'firedrake', 'mpi4py'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
