"""Direct solvers for the benchmarks, applied to the matrix without its Dirichlet rows.

Firedrake keeps the Dirichlet rows and columns in the matrix, with their off-diagonal entries stored
as zeros. A direct solver would order and factor those zeros like any other entries. On a brain mesh
half of all rows are Dirichlet rows, so a fair comparison removes them. The other rows are called
the free rows.
"""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc


def _free_block(matrix: PETSc.Mat) -> tuple[PETSc.Mat, np.ndarray, np.ndarray]:
    """Return the submatrix of the free rows, their local indices, and the inverse diagonal.

    A row counts as a Dirichlet row if its product with a random vector involves only its diagonal
    entry. The inverse diagonal is that of the Dirichlet rows, and is zero in the free rows.
    """
    if matrix.getType() == "nest":
        matrix = matrix.convert("aij", PETSc.Mat())
    probe, image = matrix.createVecs()
    probe.array_w[:] = np.random.default_rng(0).uniform(1, 2, probe.local_size)
    matrix.mult(probe, image)
    diagonal = matrix.getDiagonal().array_r
    fixed = image.array_r == diagonal * probe.array_r
    free = np.flatnonzero(~fixed)
    numbers = (probe.owner_range[0] + free).astype(PETSc.IntType)
    rows = PETSc.IS().createGeneral(numbers, comm=matrix.comm)
    inverse = np.divide(1, diagonal, np.zeros(len(fixed)), where=fixed)
    return matrix.createSubMatrix(rows, rows), free, inverse


def factor_memory(matrix: PETSc.Mat) -> float:
    """Return MUMPS's estimate of the memory for a Cholesky factorization, in GB."""
    options = PETSc.Options("analysis_")
    options["pc_factor_mat_solver_type"], options["mat_mumps_icntl_7"] = "mumps", 3
    # With a memory limit of 1 MB, MUMPS runs its analysis and then aborts the factorization.
    options["mat_mumps_icntl_23"] = 1
    pc = PETSc.PC().create(matrix.comm)
    pc.setOptionsPrefix("analysis_")
    pc.setType("cholesky")
    pc.setOperators(_free_block(matrix)[0])
    pc.setFromOptions()
    pc.setUp()
    return pc.getFactorMatrix().getMumpsInfog(17) / 1e3


class OnFreeRows:
    """A PCPYTHON context that solves the free rows with an inner PC, whose prefix is `free_`.

    The Dirichlet rows are solved by dividing by their diagonal entries.
    """

    def __init__(self) -> None:
        self._pc = PETSc.PC()

    def setUp(self, pc: PETSc.PC) -> None:
        _, matrix = pc.getOperators()
        block, self._free, self._inverse = _free_block(matrix)
        self._b, self._x = block.createVecs()
        self._pc.destroy().create(pc.comm)
        self._pc.setOptionsPrefix((pc.getOptionsPrefix() or "") + "free_")
        self._pc.setOperators(block)
        self._pc.setFromOptions()
        self._pc.setUp()
        block.destroy()

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        b.array_r.take(self._free, out=self._b.array_w, mode="clip")
        self._pc.apply(self._b, self._x)
        values = x.array_w
        np.multiply(b.array_r, self._inverse, out=values)
        values[self._free] = self._x.array_r

    def destroy(self, pc: PETSc.PC) -> None:
        self._pc.destroy()


@cache
def _pardiso() -> Callable[..., None]:
    """Return MKL's `pardiso` function. It is cached because finding MKL takes 0.3 s."""
    from pypardiso import PyPardisoSolver

    return PyPardisoSolver().libmkl["pardiso"]


class Pardiso:
    """MKL PARDISO's symmetric indefinite factorization, as a PCPYTHON context on one rank.

    pypardiso is used only to find the MKL library. PARDISO is called directly, because pypardiso's
    `solve` would copy and compare the matrix at every call.
    """

    def setUp(self, pc: PETSc.PC) -> None:
        upper = scipy.sparse.triu(
            scipy.sparse.csr_matrix(pc.getOperators()[1].getValuesCSR()[::-1])
        )
        kept = (upper.data != 0) | (upper.row == upper.col)
        upper = scipy.sparse.csr_matrix((upper.data[kept], (upper.row[kept], upper.col[kept])))
        self._arrays = upper.data, *(np.int32(1 + x) for x in (upper.indptr, upper.indices))
        self._handle, self._settings = np.zeros(64, np.int64), np.zeros(64, np.int32)
        # PARDISO's iparm: no defaults, METIS ordering, a pivot perturbation of 1e-30, and
        # Bunch-Kaufman pivoting. Perturbed pivots would add two refinement steps to each solve.
        self._settings[[0, 1, 9, 20]] = 1, 2, 30, 1
        self._call(12, *np.zeros((2, 1)))

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._call(33, b.array_r, x.array_w)

    def destroy(self, pc: PETSc.PC) -> None:
        self._call(-1, *np.zeros((2, 1)))

    def _call(self, phase: int, b: np.ndarray, x: np.ndarray) -> None:
        """Run a PARDISO phase: 12 analyses and factors, 33 solves, and -1 frees the memory."""
        one, zero, kind, phase_, size, error = np.int32(
            [[1], [0], [-2], [phase], [len(self._arrays[1]) - 1], [0]]
        )
        arguments = self._handle, one, one, kind, phase_, size, *self._arrays, zero, one
        arguments += self._settings, zero, b, x, error
        _pardiso()(*(ctypes.c_void_p(array.ctypes.data) for array in arguments))
        assert not error[0], f"PARDISO failed with error code {error[0]}"
