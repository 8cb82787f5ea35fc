"""The PC as a matrix, against the paper's formulas and its theorem."""

from itertools import product

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
from helpers import EXACT_BLOCKS, assign, dense, dense_operator_and_pc, iterations, options
from models import DT, Spelling, spelled

from petsc_mpet import gallery


def scalar_matrices(problem):
    """Return the mass matrix, and it and the Laplacian on the interior nodes, and those."""
    Q = problem.space.sub(1).collapse()
    p, q = fd.TrialFunction(Q), fd.TestFunction(Q)
    M = fd.assemble(p * q * fd.dx).petscmat[:, :]
    L = fd.assemble(fd.inner(fd.grad(p), fd.grad(q)) * fd.dx).petscmat[:, :]
    inside = np.setdiff1d(np.arange(len(M)), Q.boundary_nodes("on_boundary"))
    return M, M[np.ix_(inside, inside)], L[np.ix_(inside, inside)], inside


def assert_is_the_papers_form(problem, P, modal_K, modal_Gamma, **more):
    """Compare with diag(A, M/2μ, K̃ₖL + γ̃ₖM)⁻¹, carried back from the transformed unknowns."""
    A, B = dense_operator_and_pc(problem.solver(options("minres", **EXACT_BLOCKS, **more)))
    M, M_inside, L_inside, inside = scalar_matrices(problem)
    solid = problem.space.sub(0).dim()
    free = np.r_[: solid + len(M), solid + len(M) + inside, solid + 2 * len(M) + inside]
    modes = [K * L_inside + gamma * M_inside for K, gamma in zip(modal_K, modal_Gamma, strict=True)]
    transformed = np.linalg.inv(scipy.linalg.block_diag(A[:solid, :solid], M / 2, *modes))
    back = scipy.linalg.block_diag(np.eye(solid + len(M)), np.kron(P, np.eye(len(inside))))
    assert B[np.ix_(free, free)] == pytest.approx(back @ transformed @ back.T, rel=1e-7, abs=1e-10)


def test_diagonal_is_the_papers_preconditioner():
    K, laplacian = np.diag([1, 1e-3]), np.array([[1, -1], [-1, 1]])
    gamma, P = scipy.linalg.eigh(np.eye(2) + 50 * laplacian + 0.25 / 30, K)
    problem = gallery.square(4, K2=1e-3, exchange=50, lmbda=30)
    assert_is_the_papers_form(problem, P, [1, 1], gamma)


def test_the_papers_main_variant_leaves_storage_out():
    K, laplacian = np.diag([1, 1e-3]), np.array([[1, -1], [-1, 1]])
    gamma, P = scipy.linalg.eigh(50 * laplacian + 0.25 / 30, K)
    problem = gallery.square(4, K2=1e-3, exchange=50, lmbda=30)
    assert_is_the_papers_form(problem, P, [1, 1], gamma, pc_mpet_omit_storage=True)


def test_naive_is_the_papers_baseline():
    problem, gamma = gallery.square(4, K2=1e-3, exchange=50, lmbda=30), 51 + 0.25 / 30
    assert_is_the_papers_form(problem, np.eye(2), [1, 1e-3], [gamma] * 2, pc_mpet_type="naive")


def test_the_papers_two_network_example():
    # The paper prints −Δ + 1 for both modes; its own operator has −Δ + 3/2 in the first.
    P = np.array([[1, -1], [1, 1]]) / np.sqrt(2)
    assert_is_the_papers_form(gallery.square(4, exchange=0), P, [1, 1], [3 / 2, 1])


def differing_boundaries():
    problem = gallery.square(4, exchange=100)
    problem.bcs[-1] = fd.DirichletBC(problem.space.sub(3), 0, 1)
    return problem


@pytest.mark.parametrize(
    "make",
    [
        lambda: gallery.square(4, K2=1e-3, exchange=1e3),
        lambda: gallery.square(4, lmbda=1e4, clamped="on_boundary"),
        lambda: gallery.square(4, lmbda=-0.3),
        lambda: spelled(Spelling(rows=(-1, -1, -1, -1)), fd.UnitSquareMesh(4, 4)),
        lambda: spelled(mesh=fd.UnitSquareMesh(1, 12)),
        differing_boundaries,
    ],
    ids=["plain", "clamped", "negative lambda", "negated", "stretched", "coupled"],
)
def test_diagonal_is_symmetric_positive_definite(make):
    _, B = dense_operator_and_pc(make().solver(options("minres")))
    B /= np.sqrt(np.outer(B.diagonal(), B.diagonal()))
    assert np.abs(B - B.T).max() < 1e-10
    assert np.linalg.eigvalsh(B)[0] > 1e-6


@pytest.mark.parametrize("kind", ["triangular", "diagonal"])
def test_apply_transpose(kind):
    problem = spelled(Spelling(rows=(2, -1, 1 / DT, -1)), fd.UnitSquareMesh(3, 3))
    solver = problem.solver(options(pc_mpet_type=kind))
    _, B = dense_operator_and_pc(solver)
    pc = solver.snes.ksp.pc
    assert dense(pc.applyTranspose, pc.getOperators()[0]) == pytest.approx(B.T, rel=1e-8, abs=1e-10)


@pytest.mark.parametrize(
    ("kind", "intervals"), [("diagonal", [(-4, -0.1), (1, 2)]), ("triangular", [(0.1, 2)])]
)
def test_the_spectrum_stays_in_fixed_intervals(kind, intervals):
    # The outer ends follow from B A⁻¹ Bᵀ ≤ 2 M/2μ in two dimensions, and from λ ≥ μ.
    problem = gallery.square(4)
    given, solver = problem.parameters, problem.solver(options(pc_mpet_type=kind, **EXACT_BLOCKS))
    for K2, exchange, lmbda, storage in product([1e-6, 1, 1e6], [1e-6, 1e6], [1, 1e6], [0, 1]):
        assign(given.conductivity, [1, K2])
        assign(given.exchange, exchange)
        assign(given.lmbda, lmbda)
        assign(given.storage, storage)
        A, B = dense_operator_and_pc(solver)
        spectrum = np.linalg.eigvals(B @ A)
        assert np.abs(spectrum.imag).max() < 1e-3
        inside = [(a - 1e-6 < spectrum.real) & (spectrum.real < b + 1e-6) for a, b in intervals]
        assert np.any(inside, axis=0).all(), np.sort(spectrum.real)


def test_naive_blows_up_with_exchange():
    problem = gallery.square(16, exchange=1e6)
    naive = iterations(problem.solver(options("minres", pc_mpet_type="naive", ksp_max_it=5000)))
    assert naive >= 8 * iterations(problem.solver(options("minres")))


def test_leaving_storage_out_fails_where_storage_dominates():
    problem = gallery.square(16, K2=1e-6, exchange=1e-6, lmbda=1e6)
    without = problem.solver(options("minres", pc_mpet_omit_storage=True, ksp_max_it=5000))
    assert iterations(without) > 5 * iterations(problem.solver(options("minres")))
