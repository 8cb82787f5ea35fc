"""The incomplete factorization as a smoother, on any number of ranks and with any partition.

The subdomains that the smoother uses under MPI, and the coarse space of splines, are tested too.
"""

import firedrake as fd
import numpy as np
import pytest
from helpers import NO_FACTORS, checked_iterations, options
from method.elasticity.test_displacement import moved
from models import biot, spelled
from viewing import Viewed

from petsc_mpet._petsc import Scope, allreduce, random_vector
from petsc_mpet._solvers import SPARSE, Smoothing, spline_basis
from petsc_mpet._solvers.subdomains import bisect

COMM = fd.COMM_WORLD
pytestmark = [pytest.mark.mpi, pytest.mark.three_ranks]


def test_bisection_gives_equal_parts_and_cuts_a_slab_across():
    points = np.random.default_rng(COMM.rank).uniform(size=(600 * (COMM.rank != 1), 3)) ** 3
    points *= [1, 100, 0.01]
    ranks = bisect(COMM, points)
    assert np.ptp(allreduce(COMM, np.bincount(ranks, minlength=COMM.size))) <= 2
    assert (np.diff(ranks[points[:, 1].argsort()]) >= 0).all()


@pytest.mark.parametrize("wind", [0, 30])
def test_the_cycle_converges_and_has_its_transpose(wind):
    V = fd.FunctionSpace(fd.UnitSquareMesh(20, 20), "CG", 1)
    p, q = fd.TrialFunction(V), fd.TestFunction(V)
    a = fd.dot(fd.grad(p), fd.grad(q)) + (300 * p + fd.Constant(wind) * p.dx(0)) * q
    matrix = fd.assemble(a * fd.dx).petscmat
    x, y = random_vector(COMM, (2, matrix.getLocalSize()[0]), "test")
    with Scope() as scope:
        smoother = Smoothing(SPARSE, lambda: None, not wind).smoother(matrix, scope)
        B = smoother.around()
        left = x - B(smoother.A(x))
        forward, back, other = allreduce(COMM, [y @ B(x), x @ B.T(y), x @ B(y)])
    assert allreduce(COMM, left @ left) < 0.05**2 * allreduce(COMM, x @ x)
    assert forward == pytest.approx(back, rel=1e-10)
    assert (forward == pytest.approx(other, rel=1e-10)) == (not wind)


@pytest.mark.parametrize("dimension", [2, 3])
def test_splines_sum_to_one_and_are_few_even_on_a_thin_shell(dimension):
    points = np.random.default_rng(COMM.rank).normal(size=(20_000 // COMM.size, dimension))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    basis = spline_basis(COMM, points)
    ones, sums = basis.createVecs()
    ones.set(1)
    basis.mult(ones, sums)
    assert np.allclose(sums.array_r, 1) and 50 < basis.size[1] < basis.size[0] / 5
    basis.destroy()


@pytest.mark.parametrize("pattern", ["layers", "random"])
def test_a_partition_that_cuts_every_stack_of_flat_cells(pattern):
    cells = np.arange(2 * 20 * 12)
    if pattern == "random":
        np.random.default_rng(0).shuffle(cells)
    else:
        serial = fd.UnitSquareMesh(20, 12, comm=fd.COMM_SELF, reorder=False)
        plex = serial.topology_dm
        cells = np.argsort([plex.computeCellGeometryFVM(cell)[1][1] for cell in cells])
    sizes = list(map(len, np.array_split(cells, COMM.size)))
    partition = (sizes, list(cells)) if COMM.rank == 0 else ([0] * COMM.size, [])
    mesh = fd.UnitSquareMesh(20, 12, distribution_parameters={"partition": partition})
    problem = spelled(mesh=moved(mesh, lambda points: points * [1, 0.01]))
    solver = problem.solver(options() | NO_FACTORS)
    assert checked_iterations(problem, solver) <= 30 and Viewed(solver).has_incomplete_factor


def test_minres_gets_a_symmetric_preconditioner():
    problem = biot(lmbda=5000, K=-1e-6, rate=-1)  # The signs of the symmetric form.
    solver = problem.solver(options("minres") | NO_FACTORS)
    assert checked_iterations(problem, solver) <= 60 and Viewed(solver).has_incomplete_factor
    pc, matrix = solver.snes.ksp.pc, solver.snes.ksp.getOperators()[0]
    (x, y), (Bx, By) = matrix.createVecs(), matrix.createVecs()
    x.array[:], y.array[:] = random_vector(COMM, (2, x.local_size), "test")
    pc.apply(x, Bx)
    pc.apply(y, By)
    assert abs(Bx.dot(y) - By.dot(x)) < 1e-9 * np.sqrt(Bx.dot(x) * By.dot(y))
