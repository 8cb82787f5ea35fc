"""An ordinary Firedrake program for two-network poroelasticity, solved by LU and by petsc_mpet.

The two solves differ only in their solver options. Prints the relative difference of the solutions.
"""

from _cli import read_settings, say

import firedrake as fd
from firedrake import div, dx, grad, inner, sym

import petsc_mpet

n = read_settings(__doc__, writes=False, n=(32, "number of cells along each edge")).n
mesh = fd.UnitSquareMesh(n, n)
V, Q = fd.VectorFunctionSpace(mesh, "CG", 2), fd.FunctionSpace(mesh, "CG", 1)
W = V * Q * Q * Q
(u, p0, p1, p2), (v, q0, q1, q2) = fd.TrialFunctions(W), fd.TestFunctions(W)
mu, lmbda, alpha, K1, K2, xi, dt = map(fd.Constant, (1.0, 1e4, 0.5, 1.0, 1e-4, 1e4, 0.1))

dilation = (p0 + alpha * (p1 + p2)) / lmbda
a = (
    2 * mu * inner(sym(grad(u)), sym(grad(v)))
    + p0 * div(v)
    + (div(u) - dilation) * q0
    + alpha * dilation * (q1 + q2)
    + dt * (K1 * inner(grad(p1), grad(q1)) + K2 * inner(grad(p2), grad(q2)))
    + dt * xi * (p1 - p2) * (q1 - q2)
) * dx
L = (q1 - v[1]) * dx
bcs = [fd.DirichletBC(W.sub(0), 0, 3), *(fd.DirichletBC(W.sub(j), 0, 4) for j in (2, 3))]

direct, iterative = fd.Function(W), fd.Function(W)
fd.solve(a == L, direct, bcs, solver_parameters={"ksp_type": "preonly", "pc_type": "lu"})
fd.solve(
    a == L, iterative, bcs, solver_parameters=petsc_mpet.solver_parameters(), options_prefix=""
)

say(f"relative difference: {fd.errornorm(direct, iterative) / fd.norm(direct):.1e}")
