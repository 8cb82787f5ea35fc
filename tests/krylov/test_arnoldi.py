"""One cycle of the weighted GMRES, against dense least squares."""

import numpy as np
import pytest
from dense import Dense
from petsc4py import PETSc

from petsc_mpet._krylov import plain_gmres
from petsc_mpet._krylov.gmres import ArnoldiCycle
from petsc_mpet._petsc import Scope

pytestmark = pytest.mark.mpi


@pytest.fixture
def scope():
    with Scope() as scope:
        yield scope


def cycle_after(dense, scope, z, limits, origin=None):
    """Return a cycle that is created with `limits[0]`, and has taken a step with each later one."""
    origins = dense.short(z if origin is None else origin)[None]
    cycle = ArnoldiCycle(dense.system(scope), dense.short(z), origins, np.array(limits[0]), 20)
    for allowed in limits[1:]:
        cycle.step(np.array(allowed))
    return cycle


@pytest.mark.parametrize("last", [(1.0, 1.0), (1.0, 1e-3), (50.0, 2.0)], ids=str)
def test_a_step_minimises_the_residual_for_its_own_weights(scope, last):
    dense = Dense(comm=PETSc.COMM_WORLD)
    z, BA = dense.random(), dense.B @ dense.A
    cycle = cycle_after(dense, scope, z, [(1.0, 1.0)] * 4 + [last])

    krylov = np.transpose([np.linalg.matrix_power(BA, k) @ z for k in range(4)])
    weights = 1 / np.repeat(last, dense.n)
    best = krylov @ np.linalg.lstsq(weights[:, None] * (BA @ krylov), weights * z, rcond=None)[0]
    assert dense.from_short(cycle.correction()) == pytest.approx(best, abs=1e-8)
    assert (dense.products, dense.applications) == (4, 4)


def test_the_gram_matrices_give_the_norms_of_the_vectors(scope):
    dense = Dense(comm=PETSc.COMM_WORLD, units=(1e-5, 1e7))
    z, origin, allowed = dense.random(), dense.random(), (1e-5, 1e7)
    cycle = cycle_after(dense, scope, z, [allowed] * 6, origin)

    correction = dense.from_short(cycle.correction())
    left = z - dense.B @ (dense.A @ correction)
    assert (dense.norms(dense.from_short(cycle.residual()) - left) < 1e-10 * dense.norms(z)).all()
    assert cycle.residual_norms() == pytest.approx(dense.norms(left), rel=1e-8, abs=0)
    sizes = dense.norms(origin + correction + left)
    assert cycle.sizes()[:, 0] == pytest.approx(sizes, rel=1e-8, abs=0)
    dx, dz = cycle.secants()
    assert dx[0] == pytest.approx(dense.norms(correction), rel=1e-8, abs=0)
    assert dz[0] == pytest.approx(dense.norms(z - left), rel=1e-8, abs=0)


def test_a_cycle_is_full_at_its_length(scope):
    dense = Dense(comm=PETSc.COMM_WORLD, spread=1e3)
    cycle = cycle_after(dense, scope, dense.random(), [(1.0, 1.0)] * 20)
    assert not cycle.is_full()
    cycle.step(np.ones(2))
    assert cycle.is_full() and cycle.needs_restart(np.ones(2))


def test_nan_raises_on_every_rank(scope):
    dense = Dense(comm=PETSc.COMM_WORLD)
    dense.B[0, 0] = np.nan
    with pytest.raises(FloatingPointError):
        cycle_after(dense, scope, dense.random(), [(1.0, 1.0)] * 2)


def test_plain_gmres_restarts_until_the_callers_test_is_met(scope):
    dense, seen = Dense(comm=PETSc.COMM_WORLD), []
    b = dense.A @ dense.random()

    def stops(norm, iterate):
        seen.append(dense.layout.rows.expand(iterate()))
        return norm < 1e-10 or len(seen) > 60

    plain_gmres(dense.system(scope), dense.short(b), dense.short(0 * b), 5, stops)
    assert 5 < len(seen) <= 30 and dense.errors(seen[-1], b).max() < 1e-9
