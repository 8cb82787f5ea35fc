"""Mixed formulations, in which each fluid network has its Darcy flux as an unknown.

The fields are the displacement u, an optional total pressure p0, the fluxes z1 and z2, and the
networks' pressures p1 and p2. `checked_iterations` compares a solution with MUMPS's, and returns
the iteration count.
"""

from itertools import product
from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, div, dx, grad, inner, sym
from helpers import (
    PETSC_TEST,
    assign,
    checked_iterations,
    dense_operator_and_pc,
    direct_solution,
    field_error,
    options,
    refused,
)
from viewing import Viewed

import petsc_mpet
from petsc_mpet import gallery
from petsc_mpet.gallery import Problem

ORDER = "u", "z1", "z2", "p1", "p2"


def darcy(mesh, order=ORDER, flux=("RT", 1), rows=(1, 1, 1, 1, 1), sealed=((), ()), **changes):
    """Return a two-network problem with fluxes, whose mixed space has the fields in `order`.

    `flux` is the fluxes' family and degree. `rows` scale the equations of u, z1, z2, p1 and p2.
    `sealed` lists each network's no-flow boundaries, and `changes` replace coefficients.
    """
    d, (_, degree) = len(fd.SpatialCoordinate(mesh)), flux
    elements = {"u": ("CG", 2), "p0": ("CG", 1), "z": flux, "p": ("DG", degree - 1)}
    W = fd.MixedFunctionSpace(
        [
            (fd.VectorFunctionSpace if x == "u" else fd.FunctionSpace)(
                mesh, *elements.get(x) or elements[x[0]]
            )
            for x in order
        ]
    )
    given = dict(lmbda=1, storage=1, K1=1, K2=1, exchange=1, mu=1, alpha=0.5) | changes
    c = SimpleNamespace(**{k: Constant(x) if np.isscalar(x) else x for k, x in given.items()})
    w, y = (dict(zip(order, x(W), strict=True)) for x in (fd.TrialFunctions, fd.TestFunctions))
    scale = dict(zip(ORDER, map(Constant, rows), strict=True))
    x, loading = fd.SpatialCoordinate(mesh), c.alpha * (w["p1"] + w["p2"])
    a = L = dilation = 0
    bcs = []
    if "u" in w:
        dilation = (w["p0"] + loading) / c.lmbda if "p0" in w else div(w["u"])
        stress = 2 * c.mu * sym(grad(w["u"])) + w.get(
            "p0", c.lmbda * dilation - loading
        ) * fd.Identity(d)
        a += scale["u"] * inner(stress, grad(y["u"]))
        a += (div(w["u"]) - dilation) * y["p0"] if "p0" in w else 0
        L += scale["u"] * (x[0] ** 2 - 1) * y["u"][1]
        bcs.append(fd.DirichletBC(W.sub(order.index("u")), 0, (1, 2)))
    for j, other, K, sides in (1, 2, c.K1, sealed[0]), (2, 1, c.K2, sealed[1]):
        z, p = f"z{j}", f"p{j}"
        a += scale[z] * (inner(fd.inv(K) * w[z], y[z]) - w[p] * div(y[z]))
        lost = div(w[z]) + c.exchange * (w[p] - w[f"p{other}"])
        a -= scale[p] * (c.alpha * dilation + c.storage * w[p] + lost) * y[p]
        L -= scale[p] * (1 + j * x[0]) * y[p]
        bcs += [fd.DirichletBC(W.sub(order.index(z)), fd.zero(d), side) for side in sides]
    problem = gallery.Problem(a * dx, L * dx, fd.Function(W), fd.Function(W), None, bcs)
    problem.values, problem.tests = c, y
    return problem


def square(n, **keywords):
    return fd.UnitSquareMesh(n, n, **keywords)


def sweep(problem, lambdas, values):
    """Return the largest iteration count over λ, the second conductivity, exchange and storage."""
    solver, c, counts = problem.solver(options()), problem.values, []
    for case in product(lambdas, values, values, (1, 0)):
        assign([c.lmbda, c.K2, c.exchange, c.storage], case)
        counts.append(checked_iterations(problem, solver))
    assert Viewed(solver).networks == "congruence"
    return max(counts)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("order", "lambdas"),
    [(("u", "p0", *ORDER[1:]), (1, 1e3, 1e6)), (ORDER, (1, 1e6)), (ORDER[1:], (1,))],
    ids=["total pressure", "two fields", "no solid"],
)
def test_a_parameter_sweep_on_the_unit_square(order, lambdas):
    assert sweep(darcy(square(16), order), lambdas, (1e-6, 1e-3, 1, 1e6)) <= 45


@pytest.mark.sweep("('RT', 1)")
@pytest.mark.mpi("('RT', 1)", "('BDM', 2)")
@pytest.mark.parametrize("flux", [("RT", 1), ("RT", 2), ("BDM", 1), ("BDM", 2)], ids=str)
def test_iterations_do_not_grow_under_mesh_refinement(flux):
    coarse, fine = (
        checked_iterations(darcy(square(n), flux=flux, K2=1e-4, exchange=1e3, storage=0))
        for n in (8, 32)
    )
    assert max(coarse, fine) <= 45 and fine <= coarse + 8


CELLS = {
    "quadrilaterals": lambda: (square(16, quadrilateral=True), ("RTCF", 1)),
    "quadrilaterals, degree 2": lambda: (square(12, quadrilateral=True), ("RTCF", 2)),
    "tetrahedra": lambda: (fd.UnitCubeMesh(5, 5, 5), ("RT", 1)),
    "tetrahedra, BDM": lambda: (fd.UnitCubeMesh(4, 4, 4), ("BDM", 1)),
    "hexahedra": lambda: (fd.ExtrudedMesh(square(5, quadrilateral=True), 5), ("NCF", 1)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CELLS)
def test_other_cells(name):
    mesh, flux = CELLS[name]()
    assert checked_iterations(darcy(mesh, flux=flux, K2=1e-4, exchange=1e3, storage=0)) <= 45


@pytest.mark.slow
@pytest.mark.mpi
def test_any_order_sign_and_scaling():
    order, rows = ("p2", "z1", "u", "p1", "p0", "z2"), (-1e-3, 7, -1e4, -1, 1e6)
    assert checked_iterations(darcy(square(16), order, rows=rows, K2=1e-4, exchange=1e3)) <= 45


@pytest.mark.mpi("((1, 2, 3), (2, 4))-1")
@pytest.mark.parametrize("exchange", [1e-4, 1, 1e4])
@pytest.mark.parametrize("sealed", [((1, 2, 3), (2, 4)), ((1, 2, 3, 4), (3,))], ids=str)
def test_no_flow_boundaries_that_differ(sealed, exchange):
    problem = darcy(square(24), sealed=sealed, K2=1e-2, exchange=exchange, storage=0)
    assert checked_iterations(problem) <= 45


@pytest.mark.slow
@pytest.mark.mpi("10000.0")
@pytest.mark.parametrize("exchange", [1e-4, 1e4])
def test_a_conductivity_that_jumps_and_one_that_is_a_tensor(exchange):
    mesh = square(24)
    layered = fd.conditional(abs(fd.SpatialCoordinate(mesh)[1] - 0.5) < 0.25, 1e-6, 1)
    tensor = Constant([[1e-2, 4e-3], [4e-3, 3e-3]])
    assert (
        checked_iterations(darcy(mesh, K1=layered, K2=tensor, exchange=exchange, storage=0)) <= 45
    )


@pytest.mark.mpi
def test_minres():
    problem = darcy(square(16), K2=1e-4, exchange=1e3)
    assert checked_iterations(problem, options("minres")) <= 100


@pytest.mark.parametrize("signs", [1, -1])
def test_the_diagonal_form_is_symmetric_positive_definite(signs):
    problem = darcy(square(4), rows=[signs] * 5, sealed=((1,), (1,)), K2=1e-2, exchange=1e2)
    _, B = dense_operator_and_pc(problem.solver(options("minres") | PETSC_TEST))
    B /= np.sqrt(np.outer(B.diagonal(), B.diagonal()))
    assert np.abs(B - B.T).max() < 1e-10 and np.linalg.eigvalsh(B)[0] > 0


def test_minres_is_refused_if_a_flux_equation_has_the_other_sign():
    with refused("not symmetric", "gmres"):
        darcy(square(4), rows=(1, -1, 1, 1, 1)).solver(options("minres")).solve()


def test_each_cell_conserves_mass():
    problem = darcy(square(16), K2=1e-4, exchange=1e3)
    problem.solver(petsc_mpet.solver_parameters()).solve()
    (_, z1, z2, p1, p2), normal = (
        problem.solution.subfunctions,
        fd.FacetNormal(problem.space[0].mesh()),
    )
    imbalance = fd.assemble(fd.action(problem.a, problem.solution) - problem.L).subfunctions
    for field, z, p in (3, z1, p1), (4, z2, p2):
        q = fd.TestFunction(p.function_space().collapse())
        passing = abs(inner(z, normal)) * q
        turnover = (1 + 1e3 * abs(p)) * q * dx + 2 * fd.avg(passing) * fd.dS + passing * fd.ds
        lost = np.abs(imbalance[field].dat.data_ro)
        assert (lost < 1e-6 * fd.assemble(turnover).dat.data_ro).all()


@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, 2])
def test_convergence_to_a_manufactured_solution(degree):
    errors = []
    for n in 8, 16:
        mesh = square(n)
        x, y = fd.pi * fd.SpatialCoordinate(mesh)
        problem = darcy(mesh, flux=("RT", degree), K2=1e-2, exchange=1e2)
        p1, p2 = fd.sin(x) * fd.sin(y), fd.sin(2 * x) * fd.sin(y)
        u = fd.as_vector([p1 * fd.cos(y), p2])
        exact = [u, -grad(p1), -1e-2 * grad(p2), p1, p2]
        trial = problem.a.arguments()[1]
        components = [
            part[k] if part.ufl_shape else part
            for part in exact
            for k in range(2 if part.ufl_shape else 1)
        ]
        problem.L = fd.replace(
            fd.Form(
                [i.reconstruct(metadata={"quadrature_degree": 6}) for i in problem.a.integrals()]
            ),
            {trial: fd.as_vector(components)},
        )
        problem.solver(petsc_mpet.solver_parameters()).solve()
        pairs = zip(exact, problem.solution.subfunctions, strict=True)
        errors.append([fd.assemble(inner(a - b, a - b) * dx(degree=6)) ** 0.5 for a, b in pairs])
    assert (np.log2(np.divide(*errors)) > degree - 0.1).all()


@pytest.mark.mpi
def test_a_null_space_that_is_set_after_the_set_up():
    sides, counts = (1, 2, 3, 4), []
    problem = darcy(square(8), sealed=(sides, sides), storage=0)
    W, x = problem.space, fd.SpatialCoordinate(problem.space.mesh().unique())
    problem.bcs[0] = fd.DirichletBC(W.sub(0), 0, sides)
    problem.L = (x[0] - 0.5) * problem.tests["p1"] * dx
    constant = fd.Function(W)
    for pressure in constant.subfunctions[3:]:
        pressure.assign(1)
    (basis := fd.VectorSpaceBasis([constant])).orthonormalize()
    for late in False, True:
        solver = fd.LinearSolver(
            fd.assemble(problem.a, bcs=problem.bcs), solver_parameters=options()
        )
        load = fd.assemble(problem.L, bcs=problem.bcs)
        if late:
            solver.solve(problem.solution.zero(), fd.Cofunction(W.dual()))
        solver.A.petscmat.setNullSpace(basis.nullspace())
        solver.solve(problem.solution.zero(), load)
        counts.append(solver.ksp.its)
    assert counts[0] == counts[1] <= 30


@pytest.mark.mpi
def test_index_sets():
    problem = darcy(square(16), K2=1e-4, exchange=1e3)
    solver = problem.solver(options())
    u, z1, z2, p1, p2 = problem.space.dof_dset.field_ises
    petsc_mpet.set_fields(solver.snes.ksp.pc, displacement=u, networks=[p1, p2], fluxes=[z1, z2])
    assert checked_iterations(problem, solver) <= 45
    assert "flux" in Viewed(solver).pcs


@pytest.mark.slow
@pytest.mark.parametrize("exchange", [1e-16, 1e-14, 1e-8])
def test_the_well(exchange):
    problem = gallery.well(4, exchange=exchange)
    solver = problem.solver(petsc_mpet.solver_parameters(), constant_jacobian=True)
    for _ in range(3):
        solver.solve()
        assert solver.snes.ksp.its <= 45
        assert field_error(problem.solution, direct_solution(problem)) < 1e-6
        problem.advance()


@pytest.mark.slow
def test_a_displacement_in_hdiv():
    mesh = square(12)
    W = (
        fd.FunctionSpace(mesh, "BDM", 1)
        * fd.FunctionSpace(mesh, "RT", 1)
        * fd.FunctionSpace(mesh, "DG", 0)
    )
    (u, z, p), (v, y, q) = fd.TrialFunctions(W), fd.TestFunctions(W)
    a = (inner(sym(grad(u)), grad(v)) + 1e3 * inner(z, y) - p * div(v + y) - q * div(u + z)) * dx
    a += 200 * inner(fd.jump(u), fd.jump(v)) * fd.dS + 200 * inner(u, v) * fd.ds(3)
    problem = Problem(a, q * dx, fd.Function(W), fd.Function(W), None)
    solver = problem.solver(options())
    assert checked_iterations(problem, solver) <= 25 and Viewed(solver).form == "triangular"
