"""Biot's equations in DOLFINx 0.5 to 0.11, solved with petsc_mpet in three settings.

In each setting, the only line that an existing program needs to add is `petsc_mpet.configure`.

1. A linear problem on a mixed element, compared with MUMPS.
2. Newton's method for a permeability that depends on the strain, compared with MUMPS.
3. A nest matrix for a body without Dirichlet conditions, whose rigid motions are a null space. The
   pressure is compared with the exact solution.
"""

import dolfinx
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from mpi4py import MPI
from petsc4py import PETSc
from ufl import div, dot, ds, dx, grad, inner, sym

import petsc_mpet

RELEASE = tuple(map(int, dolfinx.__version__.split(".")[:2]))
MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}

comm = MPI.COMM_WORLD
domain = mesh.create_unit_square(comm, 32, 32)
if RELEASE >= (0, 7):
    from basix.ufl import element, mixed_element

    P2, P1 = element("P", "triangle", 2, shape=(2,)), element("P", "triangle", 1)
    V, Q, W = (fem.functionspace(domain, x) for x in (P2, P1, mixed_element([P2, P1])))
else:
    P2, P1 = ufl.VectorElement("P", "triangle", 2), ufl.FiniteElement("P", "triangle", 1)
    V, Q, W = (fem.FunctionSpace(domain, x) for x in (P2, P1, ufl.MixedElement([P2, P1])))
mu, lmbda, storage, K = (fem.Constant(domain, value) for value in (1.0, 2.0, 0.1, 1e-4))


def blocks(u, p, v, q, permeability=K):
    """Return the form of one time step as 2 by 2 blocks, with a row for each equation."""
    elasticity = (2 * mu * inner(sym(grad(u)), sym(grad(v))) + lmbda * div(u) * div(v)) * dx
    flow = (storage * p * q + permeability * inner(grad(p), grad(q))) * dx
    return [[elasticity, -p * div(v) * dx], [div(u) * q * dx, flow]]


def whole(table):
    """Return the sum of the blocks, which is the form on the mixed space."""
    return sum(term for row in table for term in row)


def zero(field, height):
    """Return the condition that subspace number `field` is zero on the line y = `height`."""
    spaces = W.sub(field), W.sub(field).collapse()[0]
    dofs = fem.locate_dofs_geometrical(spaces, lambda x: np.isclose(x[1], height))
    return fem.dirichletbc(fem.Function(spaces[1]), dofs, spaces[0])


def report(title, iterations, found, right):
    squares = np.sum(np.square([found - right, right]), axis=1)
    error = np.sqrt(np.divide(*comm.allreduce(squares)))
    PETSc.Sys.Print(f"{title}: {iterations} iterations; relative error {error:.1e}")
    assert error < 1e-6


# 1. A linear problem. The square is clamped below and drained on top, and gravity loads it.

v, q = ufl.TestFunctions(W)
a, L = whole(blocks(*ufl.TrialFunctions(W), v, q)), -v[1] * dx
bcs = [zero(0, height=0), zero(1, height=1)]


def linear_problem(name, options):
    prefix = {"petsc_options_prefix": name} if RELEASE >= (0, 10) else {}
    return petsc.LinearProblem(a, L, bcs=bcs, petsc_options=options, **prefix)


ours, direct = linear_problem("linear_", {}), linear_problem("linear_direct_", MUMPS)
petsc_mpet.configure(ours, a)
w = ours.solve()
report("linear", ours.solver.its, w.x.array, direct.solve().x.array)


# 2. Newton's method. `configure` derives the Jacobian from the residual and the unknown.


def solve_by_newton(name, use_mumps):
    w = fem.Function(W)
    u, p = ufl.split(w)
    F = whole(blocks(u, p, v, q, K * ufl.exp(10 * div(u)))) - L
    if RELEASE >= (0, 10):
        options = {"snes_rtol": 1e-9, "snes_error_if_not_converged": True}
        solver = petsc.NonlinearProblem(
            F, w, bcs=bcs, petsc_options_prefix=name, petsc_options=options
        )
        ksp, arguments = solver.solver.ksp, []
    else:
        from dolfinx.nls.petsc import NewtonSolver

        solver = NewtonSolver(comm, petsc.NonlinearProblem(F, w, bcs))
        ksp, arguments = solver.krylov_solver, [w]
    if use_mumps:
        ksp.setType("preonly")
        ksp.pc.setType("lu")
        ksp.pc.setFactorSolverType("mumps")
    else:
        petsc_mpet.configure(solver, F, w)
    solver.solve(*arguments)
    return w.x.array.copy(), ksp.its


found, iterations = solve_by_newton("newton_", use_mumps=False)
right, _ = solve_by_newton("newton_direct_", use_mumps=True)
report("Newton, last step", iterations, found, right)


# 3. A nest matrix with a null space. A unit normal traction compresses the square from all sides,
# and no fluid crosses the boundary.

v, q = ufl.TestFunction(V), ufl.TestFunction(Q)
a = blocks(ufl.TrialFunction(V), ufl.TrialFunction(Q), v, q)
L = [-dot(ufl.FacetNormal(domain), v) * ds, fem.Constant(domain, 0.0) * q * dx]
if RELEASE >= (0, 10):
    A = petsc.assemble_matrix(fem.form(a), kind="nest")
    b = petsc.assemble_vector(fem.form(L), kind="nest")
else:
    A, b = petsc.assemble_matrix_nest(fem.form(a)), petsc.assemble_vector_nest(fem.form(L))
A.assemble()
for part in b.getNestSubVecs():
    part.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)

x, y, _ = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local].T
motions = []  # The rigid motions: two translations and a rotation.
for components in (1 + 0 * x, 0 * x), (0 * x, 1 + 0 * x), (-y, x):
    motion = b.duplicate()
    motion.set(0)
    motion.getNestSubVecs()[0].array[:] = np.column_stack(components).ravel()
    for earlier in motions:  # PETSc needs an orthonormal basis.
        motion.axpy(-motion.dot(earlier), earlier)
    motion.scale(1 / np.sqrt(motion.dot(motion)))
    motions.append(motion)
A.setNullSpace(PETSc.NullSpace().create(vectors=motions, comm=comm))

ksp, solution = PETSc.KSP().create(comm), b.duplicate()
ksp.setOperators(A)
petsc_mpet.configure(ksp, a)
ksp.solve(b, solution)
pressure = solution.getNestSubVecs()[1].array
exact = 1 / (1 + storage.value * (mu.value + lmbda.value))
report("nest with a null space", ksp.its, pressure, np.full_like(pressure, exact))
