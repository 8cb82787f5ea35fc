"""A direct solver as a careful user sets it up: without the Dirichlet rows.

Firedrake leaves those rows and their columns in the matrix as stored zeros, which a solver would
order and factor like any other entries. On a brain they are half of all rows.
"""

import numpy as np
from firedrake.petsc import PETSc


class OnFreeRows:
    """A PCPYTHON context that gives the free rows to the PC with the prefix `free_`."""

    def __init__(self) -> None:
        self._pc = PETSc.PC()

    def setUp(self, pc: PETSc.PC) -> None:
        _, matrix = pc.getOperators()
        probe, image = matrix.createVecs()
        probe.array_w[:] = np.random.default_rng(0).uniform(1, 2, probe.local_size)
        matrix.mult(probe, image)
        diagonal = matrix.getDiagonal().array_r
        fixed = image.array_r == diagonal * probe.array_r
        self._free = np.flatnonzero(~fixed)
        self._inverse = np.divide(1, diagonal, np.zeros(len(fixed)), where=fixed)

        numbers = (probe.owner_range[0] + self._free).astype(PETSc.IntType)
        rows = PETSc.IS().createGeneral(numbers, comm=pc.comm)
        block = matrix.createSubMatrix(rows, rows)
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
