"""Biot's equations in DOLFINx. `petsc_mpet.configure` is the one line that changes."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from mpi4py import MPI
from ufl import div, dx, grad, inner, sym

import petsc_mpet

domain = mesh.create_unit_square(MPI.COMM_WORLD, 32, 32)
if recent := hasattr(fem, "functionspace"):
    from basix.ufl import element, mixed_element

    parts = [element("P", "triangle", 2, shape=(2,)), element("P", "triangle", 1)]
    W = fem.functionspace(domain, mixed_element(parts))
else:
    parts = [ufl.VectorElement("P", "triangle", 2), ufl.FiniteElement("P", "triangle", 1)]
    W = fem.FunctionSpace(domain, ufl.MixedElement(parts))
(u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
mu, lmbda, K = (fem.Constant(domain, value) for value in (1.0, 2.0, 1e-4))

a = (2 * mu * inner(sym(grad(u)), sym(grad(v))) + (lmbda * div(u) - p) * div(v)) * dx
a += (div(u) * q + K * inner(grad(p), grad(q))) * dx


def zero(field: int, height: float) -> object:
    spaces = W.sub(field), W.sub(field).collapse()[0]
    dofs = fem.locate_dofs_geometrical(spaces, lambda x: np.isclose(x[1], height))
    return fem.dirichletbc(fem.Function(spaces[1]), dofs, spaces[0])


def problem(name: str, options: dict) -> LinearProblem:
    prefix = {"petsc_options_prefix": name} if recent else {}
    bcs = [zero(0, height=0), zero(1, height=1)]
    return LinearProblem(a, -v[1] * dx, bcs=bcs, petsc_options=options, **prefix)


ours = petsc_mpet.configure(problem("ours_", {}), a)
w = ours.solve()

lu = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
direct = problem("direct_", lu).solve()
squares = np.sum(np.square([w.x.array - direct.x.array, direct.x.array]), axis=1)
difference = np.sqrt(np.divide(*domain.comm.allreduce(squares)))
if domain.comm.rank == 0:
    print(f"{ours.solver.its} iterations; relative difference from MUMPS {difference:.1e}")
assert difference < 1e-6
