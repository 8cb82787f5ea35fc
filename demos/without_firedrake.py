"""Two-network poroelasticity in a plain petsc4py program, without a finite element library.

The program assembles its own matrix for a 1D column of soil, with quadratic displacements and
linear pressures. `petsc_mpet.set_fields` tells the preconditioner which rows belong to each field.
"""

import sys

from _cli import read_settings

import numpy as np
import petsc4py

import petsc_mpet

petsc4py.init(sys.argv)
from petsc4py import PETSc  # noqa: E402

cells = read_settings(__doc__, writes=False, n=(1000, "number of cells in the column")).n
mu, lmbda, xi, dt, h = 1.0, 10.0, 1e3, 0.1, 1 / cells
alpha, K = np.array([0.6, 0.3]), np.array([1.0, 1e-4])

# Each vertex has five unknowns: the displacement u, the total pressure p0, the network pressures p1
# and p2, and u at the midpoint of the next cell. The last vertex has only the first four.
owned = np.array_split(np.arange(cells + 1), PETSc.COMM_WORLD.size)[PETSc.COMM_WORLD.rank]
rows = (5 * owned[:, None] + np.arange(5)).astype(PETSc.IntType)
displacement_rows = rows[:, [0, 4]][rows[:, [0, 4]] != 5 * cells + 4]
local_size = len(displacement_rows) + 3 * len(owned)

# The element matrix, for the unknowns (u, u, u, p0, p0, p1, p1, p2, p2) of one cell.
stiffness = 2 * mu * np.array([[7, -8, 1], [-8, 16, -8], [1, -8, 7]]) / (3 * h)
divergence = np.kron([[1], [0], [0]], np.array([[-5, 4, 1], [-1, -4, 5]]) / 6)
mass, laplacian = np.array([[2, 1], [1, 2]]) * h / 6, np.array([[1, -1], [-1, 1]]) / h
storage = np.outer([1, *alpha], [1, *alpha]) / lmbda + dt * xi * np.outer([0, 1, -1], [0, 1, -1])
pressures = np.kron(storage, mass) + np.kron(np.diag([0, *dt * K]), laplacian)
element = np.block([[stiffness, divergence.T], [divergence, -pressures]])

A = PETSc.Mat().createAIJ([(local_size, None)] * 2, nnz=15)
for cell in owned[owned < cells]:
    unknowns = (5 * cell + np.array([0, 4, 5, 1, 6, 2, 7, 3, 8])).astype(PETSc.IntType)
    A.setValues(unknowns, unknowns, element, addv=True)
A.assemble()
A.zeroRowsColumns([0, 5 * cells + 2, 5 * cells + 3])  # A fixed base and a drained top.
x, b = A.createVecs()
b[5 * cells] = -1.0  # A load on the top.
b.assemble()

ksp = PETSc.KSP().create()
ksp.setOperators(A)
ksp.setType("gmres")
ksp.setTolerances(rtol=1e-10)
ksp.pc.setType("python")
ksp.pc.setPythonType("petsc_mpet.MPETPC")
ksp.setFromOptions()
petsc_mpet.set_fields(
    ksp.pc,
    displacement=PETSc.IS().createGeneral(displacement_rows),
    total_pressure=PETSc.IS().createGeneral(rows[:, 1].copy()),
    networks=[PETSc.IS().createGeneral(rows[:, j].copy()) for j in (2, 3)],
)
ksp.solve(b, x)

assert "firedrake" not in sys.modules
PETSc.Sys.Print(f"{ksp.getIterationNumber()} iterations; residual {(b - A @ x).norm():.1e}")
