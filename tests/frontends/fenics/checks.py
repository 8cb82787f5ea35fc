"""Helpers for the FEniCS tests that use only PETSc, such as comparing a solve with MUMPS."""

import doctest
from itertools import count

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc

import petsc_mpet

COMM = MPI.COMM_WORLD
MUMPS = {
    "ksp_type": "richardson",  # Iterative refinement.
    "ksp_max_it": 3,
    "ksp_convergence_test": "skip",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 400,
}
OURS = petsc_mpet.solver_parameters() | {"ksp_max_it": 200}
PREFIXES = (f"test{k}_" for k in count())


def configure(solver, options):
    """Set a KSP or a SNES from options under a fresh prefix, and then delete those options.

    MUMPS's option stays, because MUMPS reads it only when it factors the matrix.
    """
    solver.setOptionsPrefix(next(PREFIXES))
    database = PETSc.Options(solver.getOptionsPrefix())
    for name, value in options.items():
        database[name] = value
    solver.setFromOptions()
    for name in options.keys() - {"mat_mumps_icntl_14"}:
        del database[name]
    return solver


def ksp_for(matrix, options=OURS):
    ksp = PETSc.KSP().create(COMM)
    ksp.setOperators(matrix)
    return configure(ksp, options)


def solution(ksp, b):
    x = b.duplicate()
    ksp.solve(b, x)
    assert ksp.getConvergedReason() > 0
    return x


def largest_error(found, right):
    """Return the largest relative error of any field. Both lists have each field's local values."""
    squares = [(np.sum((x - y) ** 2), np.sum(y**2)) for x, y in zip(found, right, strict=True)]
    errors, sizes = COMM.allreduce(np.array(squares)).T
    return np.sqrt(errors / sizes).max()


def checked_iterations(ksp, b, fields):
    """Solve, check each field against MUMPS to 1e-6, and return the number of iterations.

    `fields` has the local rows of each field.
    """
    found, right = (solution(x, b) for x in (ksp, ksp_for(ksp.getOperators()[0], MUMPS)))
    assert largest_error(*([x.array_r[rows] for rows in fields] for x in (found, right))) < 1e-6
    return ksp.getIterationNumber()


def docstring_results(function):
    """Run the examples in a function's docstring, and return how many were tried and failed."""
    examples = doctest.DocTestParser().get_doctest(function.__doc__, {}, function.__name__, None, 0)
    # doctest writes only to report a failed example, and that report becomes the test's failure.
    return doctest.DocTestRunner(verbose=False).run(examples, out=pytest.fail)
