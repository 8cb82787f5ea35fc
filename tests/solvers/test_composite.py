"""Combining, measuring and selecting solvers, checked against dense linear algebra.

A solver's *steps* are the GMRES iterations with it that reduce a random error to 1%. A *candidate*
is a recipe for a solver, with a limit on its steps.
"""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from firedrake.petsc import PETSc

from petsc_mpet._petsc import Scope
from petsc_mpet._solvers import (
    IDENTITY,
    BlockSolver,
    Candidate,
    Convergence,
    InnerOptions,
    InnerSolvers,
    Operator,
    block_factorization,
    estimate_convergence,
    kronecker,
    select,
    subspace_correction,
)

RANDOM = np.random.default_rng(0)
K = RANDOM.normal(size=(12, 12)) + 6 * np.eye(12)
inv = np.linalg.inv


def operator(matrix):
    return Operator(matrix.dot, matrix.T.dot)


def equals(solver, matrix):
    """Return whether the solver equals the matrix, and its transpose the matrix's transpose."""
    found = [np.transpose(list(map(x, np.eye(len(matrix))))) for x in (solver, solver.T)]
    return np.allclose(found, [matrix, matrix.T], rtol=0, atol=1e-12)


@pytest.mark.parametrize("kind", ["diagonal", "lower", "full"])
def test_a_block_factorization_with_exact_blocks(kind):
    one, two = np.split(RANDOM.permutation(12), [7])
    (A, G), (B, C) = ([K[np.ix_(i, j)] for j in (one, two)] for i in (one, two))
    kept = K.copy()
    if kind != "full":
        kept[np.ix_(one, two)] = G = 0 * G
    if kind == "diagonal":
        kept[np.ix_(two, one)] = 0
    lower, upper = operator(B), operator(inv(A) @ G)
    couplings = {"diagonal": (), "lower": (lower,), "full": (lower, upper)}[kind]
    blocks = (one, operator(inv(A))), (two, operator(inv(C - B @ inv(A) @ G)))
    assert equals(block_factorization(*blocks, *couplings), inv(kept))


def test_subspace_corrections():
    bases = [RANDOM.normal(size=(12, 3)) for _ in range(2)]
    parts = [(operator(Z), operator(inv(Z.T @ K @ Z))) for Z in bases]
    first, second = (Z @ inv(Z.T @ K @ Z) @ Z.T for Z in bases)
    assert equals(subspace_correction(parts), first + second)
    left = np.linalg.multi_dot([np.eye(12) - x @ K for x in (first, second, first)])
    assert equals(subspace_correction(parts, operator(K)), (np.eye(12) - left) @ inv(K))


def test_a_kronecker_product():
    P, blocks = RANDOM.normal(size=(3, 3)), RANDOM.normal(size=(3, 4, 4))
    expected = sum(np.kron(B, np.outer(p, p)) for B, p in zip(blocks, P.T, strict=True))
    assert equals(kronecker(P, list(map(operator, blocks))), expected)


@pytest.mark.parametrize("distinct", [1, 2, 4])
def test_gmres_needs_a_step_for_each_distinct_eigenvalue(distinct):
    eigenvalues = np.resize(0.1 ** np.arange(distinct), 400)
    found = estimate_convergence(eigenvalues.__mul__, np.ones(400), PETSc.COMM_SELF.tompi4py())
    assert distinct - 1 < found.steps <= distinct
    assert 0.5 < found.inverse_norm * eigenvalues.min() <= 1 + 1e-9


def test_a_few_slow_modes_among_many_are_noticed():
    eigenvalues = np.ones(200_000)
    # These ten modes make up less than 1% of a random error's 2-norm.
    eigenvalues[:10] = np.geomspace(1e-4, 0.3, 10)
    comm = PETSc.COMM_SELF.tompi4py()
    assert estimate_convergence(eigenvalues.__mul__, np.ones(200_000), comm).steps > 9


@pytest.mark.parametrize(
    ("steps", "built", "chosen"),
    [
        ((2, 1, 1), "a", "a"),
        ((9, 3, 1), "ab", "b"),
        ((9, 5, 7), "abcb", "b"),
        ((9, 7, 5), "abc", "c"),
    ],
)
def test_the_first_candidate_within_its_limit_is_selected_or_else_the_fastest(steps, built, chosen):
    seen, steps = [], dict(zip("abc", steps, strict=True))

    def build(name, block, solvers):
        seen.append(name)
        return BlockSolver(IDENTITY, trial=lambda max_steps: Convergence(steps[name]))

    def selection(choices):
        seen.clear()
        solvers = InnerSolvers(PETSc.COMM_SELF, 0, InnerOptions("", {}), 0, 0, Scope(), choices)
        candidates = [Candidate(name, 3, partial(build, name)) for name in steps]
        candidates.insert(1, Candidate("does not apply", 3, lambda *_: None))
        selected = select(SimpleNamespace(name="block", size=1), candidates, solvers)
        assert (selected.name, selected.is_good) == (chosen, steps[chosen] <= 3)
        return "".join(seen)

    kept = {}
    assert [selection(choices) for choices in (kept, kept, {})] == [built, chosen, built]
