"""Check a new environment: BoomerAMG and MUMPS must agree on a Poisson problem in Firedrake."""

import firedrake as fd

V = fd.FunctionSpace(fd.UnitSquareMesh(32, 32), "CG", 1)
u, v = fd.TrialFunction(V), fd.TestFunction(V)
poisson = fd.inner(fd.grad(u), fd.grad(v)) * fd.dx == v * fd.dx
wall = fd.DirichletBC(V, 0, "on_boundary")

multigrid, direct = fd.Function(V), fd.Function(V)
boomeramg = {"ksp_type": "cg", "ksp_rtol": 1e-10, "ksp_max_it": 20, "pc_type": "hypre"}
mumps = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
fd.solve(poisson, multigrid, bcs=wall, solver_parameters=boomeramg)
fd.solve(poisson, direct, bcs=wall, solver_parameters=mumps)
if not fd.errornorm(direct, multigrid) < 1e-8 * fd.norm(direct):
    raise SystemExit("BoomerAMG and MUMPS disagree")
