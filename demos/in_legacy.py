"""Two-network poroelasticity in legacy FEniCS, with `petsc_mpet.solve` in place of `dolfin.solve`.

Prints the relative difference from the solution by MUMPS.
"""

import dolfin as df
from dolfin import div, dx, grad, inner, sym

import petsc_mpet

mesh = df.UnitSquareMesh(32, 32)
V, Q = df.VectorElement("CG", "triangle", 2), df.FiniteElement("CG", "triangle", 1)
W = df.FunctionSpace(mesh, df.MixedElement([V, Q, Q, Q]))
(u, p0, p1, p2), (v, q0, q1, q2) = df.TrialFunctions(W), df.TestFunctions(W)
mu, lmbda, alpha, K1, K2, xi = map(df.Constant, (1.0, 1e4, 0.5, 0.1, 1e-5, 1e3))

dilation = (p0 + alpha * (p1 + p2)) / lmbda
a = (2 * mu * inner(sym(grad(u)), sym(grad(v))) + p0 * div(v) + (div(u) - dilation) * q0) * dx
a += (alpha * dilation * (q1 + q2) + xi * (p1 - p2) * (q1 - q2)) * dx
a += (K1 * inner(grad(p1), grad(q1)) + K2 * inner(grad(p2), grad(q2))) * dx
bcs = [df.DirichletBC(W.sub(0), (0, 0), "near(x[1], 0)")]
bcs += [df.DirichletBC(W.sub(j), 0, "near(x[1], 1)") for j in (2, 3)]
L = (q1 - v[1]) * dx

w, direct = df.Function(W), df.Function(W)
petsc_mpet.solve(a == L, w, bcs)

df.solve(a == L, direct, bcs, solver_parameters={"linear_solver": "mumps"})
difference = (w.vector() - direct.vector()).norm("l2") / direct.vector().norm("l2")
if mesh.mpi_comm().rank == 0:
    print(f"relative difference from MUMPS {difference:.1e}")
assert difference < 1e-6
