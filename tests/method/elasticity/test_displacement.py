"""The displacement's solver, on meshes and materials that are hard for multigrid.

`checked_iterations` compares a solution with MUMPS's, and returns the iteration count. The options
`NO_FACTORS` forbid complete factorizations, as a large mesh would. "Two fields" means Biot's
equations without a total pressure, whose displacement block then contains Lamé's λ.
"""

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
from helpers import NO_FACTORS, checked_iterations, options
from models import biot, spelled
from plugins.bare import Bare
from viewing import Viewed

from petsc_mpet import MPETWarning, gallery
from petsc_mpet._method.elasticity import solver as elasticity
from petsc_mpet._method.elasticity.levels import levels_of


def moved(mesh, move):
    """Return the mesh with its coordinates replaced by `move` of them."""
    mesh.coordinates.dat.data[:] = move(mesh.coordinates.dat.data_ro)
    return mesh


def jitter(points):
    inside = (points > 0) & (points < 1)
    return points + inside * 0.012 * np.sin(1e3 * points @ [[1.3, 2.9], [4.1, 0.7]])


MESHES = {
    "irregular": lambda: moved(fd.UnitSquareMesh(24, 24), jitter),
    "graded": lambda: moved(fd.UnitSquareMesh(24, 24), lambda points: points**3),
    "graded cube": lambda: moved(fd.UnitCubeMesh(7, 7, 7), lambda points: points**3),
    "boundary layer": lambda: moved(fd.UnitCubeMesh(6, 6, 12), lambda points: points ** [1, 1, 4]),
    "stretched": lambda: fd.UnitSquareMesh(6, 90),
    "beam": lambda: fd.RectangleMesh(120, 4, 30, 1),
    "beam of long cells": lambda: fd.RectangleMesh(16, 16, 10, 1),
    "quadrilaterals": lambda: fd.UnitSquareMesh(16, 16, quadrilateral=True),
    "hexahedra": lambda: fd.UnitCubeMesh(4, 4, 4, hexahedral=True),
    "prisms": lambda: fd.ExtrudedMesh(fd.UnitSquareMesh(4, 4), 4),
    "plate": lambda: fd.BoxMesh(8, 8, 2, 4, 4, 1),
}


@pytest.mark.sweep("irregular", "graded", "stretched", "beam")
@pytest.mark.mpi("irregular", "graded cube", "beam", "hexahedra", "plate")
@pytest.mark.parametrize("name", MESHES)
def test_meshes(name):
    assert checked_iterations(spelled(mesh=MESHES[name]())) <= 45


@pytest.mark.mpi
@pytest.mark.parametrize("first", [0, 96, 144])
def test_a_partition_that_gives_one_rank_the_thinnest_cells(first):
    comm, cells = fd.COMM_WORLD, 2 * 24**2
    sizes = [0] * comm.size
    sizes[0] += first
    sizes[-1] += cells - first
    partition = (sizes, range(cells)) if comm.rank == 0 else ([0] * comm.size, [])
    mesh = fd.UnitSquareMesh(24, 24, distribution_parameters={"partition": partition})
    assert checked_iterations(spelled(mesh=moved(mesh, lambda points: points**3))) <= 30


@pytest.mark.mpi
def test_a_large_slender_solid_gets_local_motions():
    problem = spelled(mesh=fd.RectangleMesh(360, 12, 30, 1))
    solver = problem.solver(options() | NO_FACTORS)
    assert checked_iterations(problem, solver) <= 45
    assert Viewed(solver).has_local_motions and "cholesky" not in Viewed(solver).pcs.values()


@pytest.mark.slow
@pytest.mark.mpi("1000000.0")
@pytest.mark.parametrize("contrast", [1e-6, 1e3, 1e6])
def test_an_inclusion_of_another_stiffness(contrast):
    mesh = fd.UnitSquareMesh(16, 16)
    x, y = fd.SpatialCoordinate(mesh)
    inside = fd.And(abs(x - 0.5) < 0.25, abs(y - 0.5) < 0.25)
    mu = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    mu.interpolate(fd.conditional(inside, fd.Constant(300 * contrast), 300))
    assert checked_iterations(spelled(mesh=mesh, varying=True, mu=mu, lmbda=7 * mu)) <= 45


@pytest.mark.mpi
def test_dirichlet_conditions_on_single_components():
    problem = gallery.square(lmbda=100)
    V = problem.space.sub(0)
    problem.bcs[:1] = [fd.DirichletBC(V.sub(0), 0.01, (1, 2)), fd.DirichletBC(V.sub(1), 0, 3)]
    assert checked_iterations(problem) <= 30


@pytest.mark.parametrize("prefix", ["mpet_displacement_", "mpet_displacement_coarse_"])
def test_gamg_gets_the_rigid_motions(prefix):
    problem = gallery.footing(4)
    solver = problem.solver(options(**{f"{prefix}pc_type": "gamg"}))
    assert checked_iterations(problem, solver) <= 60
    assert "gamg" in Viewed(solver).pcs.values() and 6 in Viewed(solver).block_sizes


def test_the_users_near_null_space_reaches_the_block():
    problem = gallery.square()
    V, (x, y) = problem.space.sub(0).collapse(), fd.SpatialCoordinate(problem.space.sub(0).mesh())
    fields = [(1, 0), (0, 1), (-y, x), (x, y)]
    basis = fd.VectorSpaceBasis([fd.Function(V).interpolate(fd.as_vector(f)) for f in fields])
    basis.orthonormalize()
    near = fd.MixedVectorSpaceBasis(problem.space, [basis, *problem.space.subspaces[1:]])
    solver = problem.solver(options(mpet_displacement_pc_type="gamg"), near_nullspace=near)
    assert checked_iterations(problem, solver) <= 45
    assert 4 in Viewed(solver).block_sizes


@pytest.mark.parametrize(
    "inner",
    [
        {"pc_type": "hypre"},
        {"pc_type": "mg"},
        {"ksp_type": "cg", "ksp_rtol": 1e-3},
        {"coarse_pc_hypre_boomeramg_strong_threshold": 0.7},
    ],
    ids=str,
)
def test_other_solvers_by_option(inner):
    chosen = options("fgmres", mpet_displacement=inner)
    assert checked_iterations(gallery.square(), chosen) <= 30


def tilted(mesh):
    turn = scipy.linalg.expm(np.triu(np.ones((3, 3)), 1) / 3 - np.tril(np.ones((3, 3)), -1) / 3)
    return moved(mesh, lambda points: points @ turn)


def slip(mesh, wall, clamped):
    """Return a problem in which a penalty on u·n lets the solid slide along `wall`."""
    problem = biot(mesh, total=True, mu=500, lmbda=2.5e6, storage=3.9e-4, dt=0.0125, source=0)
    n, u, v = fd.FacetNormal(mesh), problem.trials[0], problem.tests[0]
    problem.a += fd.Constant(1e10) * fd.dot(u, n) * fd.dot(v, n) * fd.ds(wall)
    problem.L += fd.SpatialCoordinate(mesh)[2] * v[0] * fd.dx
    problem.bcs = [fd.DirichletBC(problem.space.sub(i), 0, clamped) for i in (0, 2)]
    return problem


def fibres(mesh, stiffness):
    """Return a problem with fibres of this extra stiffness, at an angle to the mesh."""
    problem = biot(mesh, total=True)
    along = fd.Constant([0.8, 0.36, 0.48][: len(fd.SpatialCoordinate(mesh))])
    u, v = (fd.dot(along, fd.grad(x[0]) * along) for x in (problem.trials, problem.tests))
    problem.a += fd.Constant(stiffness) * u * v * fd.dx
    return problem


STIFF = {
    "slip on a sphere": lambda: slip(gallery.shell_mesh(1), 1, 2),
    "slip on tilted walls": lambda: slip(tilted(fd.UnitCubeMesh(6, 6, 6)), (1, 3), 5),
    "fibres, 1e2": lambda: fibres(fd.UnitSquareMesh(24, 24), 1e2),
    "fibres, 1e6": lambda: fibres(fd.UnitSquareMesh(24, 24), 1e6),
    "fibres in a cube": lambda: fibres(fd.UnitCubeMesh(5, 5, 5), 1e4),
    **{f"two fields, {x:g}": lambda x=x: biot(lmbda=x, K=1e-6) for x in (20, 100, 5000)},
    "two fields in a cube": lambda: biot(fd.UnitCubeMesh(5, 5, 5), lmbda=5000, K=1e-6),
}


@pytest.mark.sweep("two fields, 100")
@pytest.mark.mpi("two fields, 100", "slip on a sphere", "fibres, 1e6")
@pytest.mark.parametrize("name", STIFF)
def test_stiff_terms(name):
    assert checked_iterations(STIFF[name]()) <= 80


@pytest.mark.sweep("graded")
@pytest.mark.mpi("graded", "graded cube")
@pytest.mark.parametrize("name", ["graded", "graded cube", "boundary layer", "stretched"])
def test_large_meshes_of_flat_cells_get_an_incomplete_factor(name):
    problem = spelled(mesh=MESHES[name]())
    solver = problem.solver(options() | NO_FACTORS)
    assert checked_iterations(problem, solver) <= 45
    assert Viewed(solver).has_incomplete_factor


@pytest.mark.mpi
def test_a_nearly_incompressible_solid_that_cannot_be_factored_gets_splines():
    problem = biot(fd.UnitSquareMesh(40, 40), lmbda=5000, K=1e-6)
    solver = problem.solver(options() | NO_FACTORS)
    assert checked_iterations(problem, solver) <= 30 and Viewed(solver).has_splines


@pytest.mark.slow
def test_if_every_cycle_is_slow_the_solution_is_right_and_there_is_one_warning():
    problem = biot(fd.UnitSquareMesh(128, 128), lmbda=1e6, K=1e-6)
    solver = problem.solver(options(ksp_max_it=2000) | NO_FACTORS)
    with pytest.warns(MPETWarning, match="add the total pressure") as caught:
        checked_iterations(problem, solver)
        checked_iterations(problem, solver)
    assert sum("Multigrid is slow" in str(x.message) for x in caught) == 1


def test_a_compressible_solid_in_two_fields_is_not_factored():
    problem = biot(fd.UnitSquareMesh(24, 24), lmbda=10)
    solver = problem.solver(options())
    assert checked_iterations(problem, solver) <= 30
    assert Viewed(solver).has_degree_1_level


@pytest.mark.parametrize(("size", "factored"), [(2000, False), (3000, True)])
def test_max_factor_size_decides_whether_the_block_is_factored(size, factored):
    problem = biot(lmbda=5000, K=1e-6)  # The block has 2112 unknowns.
    solver = problem.solver(options(pc_mpet_max_factor_size=size))
    assert checked_iterations(problem, solver) <= 45
    assert (Viewed(solver).pcs["displacement"] == "cholesky") == factored


def test_max_factor_size_does_not_limit_a_factorization_that_the_user_chooses():
    solver = (problem := biot()).solver(options(mpet_displacement_pc_type="lu") | NO_FACTORS)
    assert checked_iterations(problem, solver) <= 20 and Viewed(solver).pcs["displacement"] == "lu"


def test_an_update_keeps_the_coarser_spaces_unless_the_dirichlet_rows_change(monkeypatch):
    problem, made = biot(), []
    monkeypatch.setattr(elasticity, "levels_of", lambda *x: made.append(x) or levels_of(*x))
    bare = Bare(problem=problem)
    ksp = bare.ksp(options())
    for mu, sides in (1, 3), (2, 3), (2, (1, 3)):
        problem.values.mu.assign(mu)
        problem.bcs[0] = fd.DirichletBC(problem.space.sub(0), 0, sides)
        ksp.setOperators(A := bare.matrix())
        assert bare.error(bare.solve(ksp), bare.exact(A=A)) < 1e-6
    assert len(made) == 2
