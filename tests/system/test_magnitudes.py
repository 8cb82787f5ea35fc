"""Which changes of a matrix `PresentMatrix` reports by comparing entries, and which it ignores.

A *collapse* is a large fall of an off-diagonal entry, which may make an old preconditioner unsafe.
"""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant
from helpers import checked_iterations
from models import biot

from petsc_mpet import solver_parameters
from petsc_mpet._system import PresentMatrix

pytestmark = pytest.mark.mpi


class Rock:
    """Biot's problem with coefficients by cell. `wall` is 1 in one column of cells."""

    def __init__(self):
        mesh = fd.UnitSquareMesh(12, 12)
        self.values = {
            x: fd.Function(fd.FunctionSpace(mesh, "DG", 0)) for x in ("mu", "K", "alpha")
        }
        self.problem = biot(mesh, lmbda=Constant(2) * self.values["mu"], storage=0, **self.values)
        self.x = fd.SpatialCoordinate(mesh)
        self.wall = fd.conditional(abs(self.x[0] - 11 / 24) < 1 / 24, 1, 0)

    def factors(self, before, after, mat_type="aij"):
        """Return, for each block, the factor of change between two sets of coefficients."""
        sizes = [V.dof_dset.layout_vec.local_size for V in self.problem.space]
        matrices = []
        for changes in before, after:
            for name, function in self.values.items():
                function.interpolate(changes.get(name, Constant(1)))
            matrices.append(fd.assemble(self.problem.a, bcs=self.problem.bcs, mat_type=mat_type))
        old, new = (PresentMatrix.of(x.petscmat, np.repeat([0, 1], sizes)) for x in matrices)
        return new.factors_since(old.magnitudes)


@pytest.fixture(scope="module")
def rock():
    return Rock()


@pytest.mark.parametrize("mat_type", ["aij", "nest"])
@pytest.mark.parametrize(("name", "block"), [("K", (1, 1)), ("mu", (0, 0))])
def test_a_thin_wall_that_was_weak_already(rock, name, block, mat_type):
    """When the wall's K falls, no diagonal entry changes by more than a thousandth."""
    before, after = ({name: 1 + (Constant(x) - 1) * rock.wall} for x in (1e-3, 1e-9))
    factors = rock.factors(before, after, mat_type)
    assert 1e6 / 4 < factors[block] < 4e6
    factors[block] = 1
    assert (factors == 1).all()


@pytest.mark.parametrize("mat_type", ["aij", "nest"])
def test_pressures_that_lose_their_coupling_to_the_solid(rock, mat_type):
    region = fd.conditional(abs(rock.x[0] - 0.5) < 1 / 12, 1, 0)
    before, after = ({"alpha": 1 + (Constant(x) - 1) * region} for x in (1e-3, 1e-9))
    assert 1e6 / 4 < rock.factors(before, after, mat_type)[1, 0] < 4e6


@pytest.mark.parametrize("mat_type", ["aij", "nest"])
def test_entries_that_pass_through_zero_are_no_collapse(rock, mat_type):
    """On this mesh many entries cancel exactly once the coefficients are uniform."""
    rippled = 1 + 0.1 * fd.sin(40 * rock.x[0] * (1 + rock.x[1]))
    assert rock.factors({"mu": rippled, "K": rippled}, {}, mat_type).max() < 1.2


def test_entries_that_are_only_rounding_errors_are_no_collapse(rock):
    """An inner vertex's quadratic basis function is not coupled to any linear pressure.

    The assembled entries of that coupling are therefore rounding errors.
    """
    factors = rock.factors({"alpha": Constant(0.7)}, {"alpha": Constant(0.9)})
    assert factors.max() == pytest.approx(1)  # Under MPI, two assemblies differ by rounding.


@pytest.mark.parametrize("lagged", [False, True])
def test_a_compartment_between_walls_that_tighten(lagged):
    """The pressure between two walls depends on the ratio of their tiny conductivities.

    That ratio hardly affects the residual, so only a comparison of entries finds its change.
    """
    mesh = fd.UnitSquareMesh(12, 12)
    x, walls = fd.SpatialCoordinate(mesh)[1], [Constant(1e-2), Constant(1e-2)]
    inside = [fd.conditional(abs(x - at / 24) < 1 / 24, 1, 0) for at in (7, 17)]
    K = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    problem = biot(mesh, K=K, rate=0, source=0)
    problem.bcs.append(fd.DirichletBC(problem.space.sub(1), 1, 3))
    solver = problem.solver(solver_parameters(ksp_reuse_preconditioner=lagged))
    for values in (1e-2, 1e-2), (1e-8, 3e-8), (3e-8, 1e-8):
        for wall, value in zip(walls, values, strict=True):
            wall.assign(value)
        K.interpolate(
            1 + sum((wall - 1) * where for wall, where in zip(walls, inside, strict=True))
        )
        assert checked_iterations(problem, solver) <= 100
