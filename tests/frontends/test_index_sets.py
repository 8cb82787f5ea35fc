"""`set_fields`, on matrices from Firedrake, so that the two front ends can be compared."""

import firedrake as fd
import numpy as np
import petsctools
import pytest
from firedrake.petsc import PETSc
from helpers import direct_solution, field_error, iterations, options, refused
from models import DT, VALUES, Spelling, spelled

from petsc_mpet import MPETPC, Parameters, set_fields


def fields_of(problem):
    """Return the index sets of a Firedrake problem, as keywords for `set_fields`."""
    u, *pressures = problem.space._ises
    u = PETSc.IS().createGeneral(u.indices, comm=u.comm)
    u.setBlockSize(2)
    total = pressures.pop(0) if len(pressures) == 3 else None
    return {"displacement": u, "total_pressure": total, "networks": pressures}


def extras(problem):
    """Return the optional keywords of `set_fields`: mass, coordinates and prolongation."""
    V, Q = (problem.space.sub(i).collapse() for i in (0, 1))
    linear = fd.VectorFunctionSpace(V.mesh(), "CG", 1)
    return {
        "mass": fd.assemble(fd.TrialFunction(Q) * fd.TestFunction(Q) * fd.dx).petscmat,
        "coordinates": fd.Function(V).interpolate(fd.SpatialCoordinate(V.mesh())).dat.data_ro,
        "prolongation": fd.assemble(fd.interpolate(fd.TrialFunction(linear), V)).petscmat,
    }


def plain_iterations(problem, matrix=None, **given):
    """Solve with a plain KSP and `set_fields`, check the solution, and return the iterations."""
    problem.bcs = fd.homogenize(problem.bcs)
    ksp = PETSc.KSP().create(fd.COMM_WORLD)
    ksp.setOperators(matrix or fd.assemble(problem.a, bcs=problem.bcs).petscmat)
    ksp.setOptionsPrefix("plain_")
    set_fields(ksp.pc, **fields_of(problem) | given)
    with (
        petsctools.OptionsManager(options(), "plain_").inserted_options(),
        fd.assemble(problem.L, bcs=problem.bcs).dat.vec_ro as b,
        problem.solution.dat.vec_wo as x,
    ):
        ksp.setFromOptions()
        ksp.solve(b, x)
    assert field_error(problem.solution, direct_solution(problem)) < 1e-6
    return ksp.its


SPELLINGS = [Spelling(), Spelling(rows=(DT, -1, -1 / DT, -1)), Spelling(order=("u", "p1", "p2"))]


@pytest.mark.mpi("two-field")
@pytest.mark.parametrize("spelling", SPELLINGS, ids=["symmetric", "scaled", "two-field"])
def test_iteration_counts_match_the_firedrake_front_end(spelling):
    problem = spelled(spelling)
    stated = plain_iterations(problem, **extras(problem), parameters=Parameters(**VALUES))
    assert abs(stated - iterations(problem.solver(options()))) <= 1 + 2 * (len(spelling.order) == 3)
    assert plain_iterations(problem, **extras(problem)) <= 1.2 * stated


@pytest.mark.sweep("300-symmetric")
@pytest.mark.mpi("300-scaled")
@pytest.mark.parametrize("spelling", SPELLINGS, ids=["symmetric", "scaled", "two-field"])
@pytest.mark.parametrize("lmbda", [300, 1500])
def test_index_sets_alone(spelling, lmbda):
    assert plain_iterations(spelled(spelling, lmbda=lmbda)) <= 45


def test_an_incompressible_solid_without_a_mass_matrix():
    assert plain_iterations(spelled(lmbda=np.inf)) <= 45


@pytest.mark.slow
@pytest.mark.mpi("False")
@pytest.mark.parametrize("with_mass", [False, True])
def test_a_shear_modulus_that_jumps(with_mass):
    mesh = fd.UnitSquareMesh(16, 16)
    mu = fd.conditional(fd.SpatialCoordinate(mesh)[0] < 0.5, 1e6, 1)
    problem = spelled(mesh=mesh, varying=True, mu=mu, lmbda=1e7)
    assert plain_iterations(problem, mass=extras(problem)["mass"] if with_mass else None) <= 45


@pytest.mark.mpi
def test_dirichlet_rows_whose_columns_are_not_zeroed():
    problem = spelled()
    matrix = fd.assemble(problem.a).petscmat
    marks = fd.Function(problem.space)
    for bc in problem.bcs:
        bc.set(marks, 1)
    with marks.dat.vec_ro as fixed:
        rows = np.flatnonzero(fixed.array_r) + fixed.owner_range[0]
    matrix.zeroRows(rows.astype(PETSc.IntType), diag=7)
    assert plain_iterations(problem, matrix) <= 45


@pytest.mark.mpi
def test_index_sets_in_any_order_of_nodes():
    problem = spelled()
    rng, given = np.random.default_rng(0), fields_of(problem)
    order = rng.permutation(given["total_pressure"].local_size)

    def listed(indices, block_size=1):
        indices = PETSc.IS().createGeneral(indices.ravel(), comm=fd.COMM_WORLD)
        indices.setBlockSize(block_size)
        return indices

    shuffled = {
        "displacement": listed(rng.permutation(given["displacement"].indices.reshape(-1, 2)), 2),
        "total_pressure": listed(given["total_pressure"].indices[order]),
        "networks": [listed(network.indices[order]) for network in given["networks"]],
    }
    assert plain_iterations(problem, **shuffled) <= 45


@pytest.mark.mpi
def test_a_displacement_by_components():
    problem = spelled()
    rows = fields_of(problem)["displacement"].indices
    components = [PETSc.IS().createGeneral(rows[k::2].copy(), fd.COMM_WORLD) for k in (0, 1)]
    assert plain_iterations(problem, displacement=components) == plain_iterations(problem)


@pytest.mark.mpi
def test_a_displacement_that_is_not_node_by_node_is_noticed():
    problem = spelled()
    rows = np.random.default_rng(0).permutation(fields_of(problem)["displacement"].indices)
    shuffled = PETSc.IS().createGeneral(rows, fd.COMM_WORLD)
    shuffled.setBlockSize(2)
    with refused("does not go node by node", "for each component"):
        plain_iterations(problem, displacement=shuffled)


@pytest.mark.parametrize(
    ("mistake", "words"), [({"mu": 0.3}, "pc_mpet_mu"), ({"exchange": 0}, "check pc_mpet_dt")]
)
def test_contradictions_are_noticed(mistake, words):
    with refused("contradict", words):
        plain_iterations(spelled(), parameters=Parameters(**VALUES | mistake))


@pytest.mark.mpi
def test_inconsistent_arguments_are_refused():
    problem = spelled()
    given, matrix = fields_of(problem), fd.assemble(problem.a, bcs=problem.bcs).petscmat
    nothing = PETSc.IS().createGeneral([])
    for mistake, words in [
        ({"total_pressure": None}, "every row"),
        ({"fluid_pressure": nothing}, "fluid_pressure needs velocity"),
        ({"displacement": [given["displacement"], *[nothing] * 3]}, "4 components"),
        ({"mass": matrix}, "mass must have the layout"),
        ({"coordinates": np.zeros((3, 2))}, "coordinates"),
        ({"coordinates": None if fd.COMM_WORLD.rank else np.zeros((3, 2))}, "coordinates"),
    ]:
        pc = PETSc.PC().createPython(MPETPC(), comm=fd.COMM_WORLD)
        pc.setOperators(matrix)
        set_fields(pc, **given | mistake)
        with refused("set_fields", words):
            pc.setUp()
