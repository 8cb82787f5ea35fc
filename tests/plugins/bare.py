"""A small Biot system for PETSc's own solvers, with no Firedrake solver around them."""

from itertools import count

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from helpers import MUMPS, field_error
from models import biot

import petsc_mpet

CLAY = dict(mu=1e6, lmbda=2e6, alpha=1, storage=0, K=-1e-12, dt=1, rate=-1, source=0)
"""Coefficients in SI units for a symmetric matrix. The displacement is so small that a single norm
of the residual does not detect its error.
"""
_prefixes = (f"bare{k}_" for k in count())


def lopsided_mesh():
    """Return a mesh of the unit square. On three or more ranks, only the first two own cells."""
    comm = fd.COMM_WORLD
    if comm.size < 3:
        return fd.UnitSquareMesh(8, 8)
    sizes = [64, 64] + [0] * (comm.size - 2)
    partition = (sizes, range(128)) if comm.rank == 0 else ([0] * comm.size, [])
    return fd.UnitSquareMesh(8, 8, distribution_parameters={"partition": partition})


class Bare:
    """The assembled matrix `A` and load `b` of a Biot problem, with factories for plain KSPs."""

    def __init__(self, mat_type="aij", problem=None, **values):
        self.problem = problem or biot(lopsided_mesh(), **values)
        self.A, self.b = self.matrix(mat_type=mat_type, sub_mat_type="aij"), self.load()

    def load(self):
        with fd.assemble(self.problem.L, bcs=self.problem.bcs).dat.vec_ro as b:
            return b.copy()

    def matrix(self, **keywords):
        return fd.assemble(self.problem.a, bcs=self.problem.bcs, **keywords).petscmat

    def set_up(self, solver, ksp, chosen):
        """Give a KSP, SNES or TS a prefix and the `chosen` options, and its `ksp` the fields."""
        solver.setOptionsPrefix(next(_prefixes))
        self.read_options(solver, chosen)
        u, p = (PETSc.IS().createGeneral(x.indices) for x in self.problem.space.dof_dset.field_ises)
        u.setBlockSize(2)
        petsc_mpet.set_fields(ksp.pc, displacement=u, networks=[p])
        return solver

    def read_options(self, solver, chosen):
        """Make a KSP, SNES or TS read these options, and then delete them from the database."""
        prefix = solver.getOptionsPrefix()
        for name, value in chosen.items():
            PETSc.Options(prefix)[name] = value
        solver.setFromOptions()
        # MUMPS reads this option only when it factors.
        for name in chosen.keys() - {"mat_mumps_icntl_14"}:
            del PETSc.Options(prefix)[name]

    def ksp(self, chosen, A=None):
        ksp = PETSc.KSP().create()
        ksp.setOperators(A or self.A)
        return self.set_up(ksp, ksp, chosen)

    def solve(self, ksp, b=None, guess=None, transpose=False):
        x = self.b.duplicate() if guess is None else guess.copy()
        ksp.setInitialGuessNonzero(guess is not None)
        (ksp.solveTranspose if transpose else ksp.solve)(b or self.b, x)
        assert ksp.reason > 0
        return x

    def exact(self, b=None, A=None):
        """Return the solution by MUMPS with iterative refinement."""
        return self.solve(self.ksp(MUMPS, A), b)

    def error(self, x, right=None):
        """Return the largest relative error of a field of `x`, against `right` or else MUMPS."""
        functions = [fd.Function(self.problem.space) for _ in range(2)]
        for function, values in zip(functions, (x, right or self.exact()), strict=True):
            with function.dat.vec_wo as target:
                target.array_w[:] = values.array_r
        return field_error(*functions)

    def columns(self, *vectors):
        sizes = self.b.sizes, (None, len(vectors))
        return PETSc.Mat().createDense(sizes, array=np.transpose([x.array_r for x in vectors]))
