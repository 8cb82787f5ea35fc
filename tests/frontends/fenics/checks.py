"""Solving a PETSc system with the PC and with MUMPS, without any finite element library."""

from itertools import count

import numpy as np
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
    """Set a KSP or a SNES from options, and delete all that it has read."""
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
    """Of the fields, each given by this rank's values."""
    squares = [(np.sum((x - y) ** 2), np.sum(y**2)) for x, y in zip(found, right, strict=True)]
    errors, sizes = COMM.allreduce(np.array(squares)).T
    return np.sqrt(errors / sizes).max()


def checked_iterations(ksp, b, fields):
    """`fields` has the local rows of each."""
    found, right = (solution(x, b) for x in (ksp, ksp_for(ksp.getOperators()[0], MUMPS)))
    assert largest_error(*([x.array_r[rows] for rows in fields] for x in (found, right))) < 1e-6
    return ksp.getIterationNumber()
