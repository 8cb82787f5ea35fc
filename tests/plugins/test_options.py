"""PETSc's KSP options either keep the accuracy guarantee, or `-ksp_view` says that they do not.

Reading the same options again does not rebuild the set-up.
"""

import pytest
from bare import CLAY, Bare
from firedrake.petsc import PETSc
from helpers import KSP_ALONE, options, refused
from viewing import Viewed

from petsc_mpet import solver_parameters


@pytest.fixture(scope="module")
def clay():
    return Bare(**CLAY)


@pytest.mark.parametrize(
    ("method", "spelt"),
    [
        ("ours", {"ksp_norm_type": "preconditioned"}),
        ("ours", {"ksp_norm_type": "preconditioned", "ksp_pc_side": "left"}),
        ("ours", {"ksp_norm_type": "unpreconditioned", "ksp_pc_side": "right"}),
        ("ours", {"ksp_converged_maxits": False, "ksp_atol": 1e-50}),
        ("gmres", {"ksp_norm_type": "preconditioned"}),
        ("fgmres", {"ksp_norm_type": "unpreconditioned"}),
        ("preonly", {"ksp_norm_type": "none", "ksp_max_it": "unlimited"}),
    ],
    ids=str,
)
def test_spelling_out_a_default_changes_nothing(clay, method, spelt):
    ksp = clay.ksp(options(method) | spelt)
    assert clay.error(clay.solve(ksp)) < 1e-6 and Viewed(ksp).keeps_promise


@pytest.mark.parametrize("method", ["ours", "gmres"])
@pytest.mark.parametrize(
    "own",
    [
        {"ksp_norm_type": "unpreconditioned"},
        {"ksp_norm_type": "none", "ksp_max_it": 5},
        {"ksp_converged_maxits": True, "ksp_max_it": 5},
        {"ksp_convergence_test": "default"},
        {"ksp_atol": 1e-2},
    ],
    ids=str,
)
def test_the_view_says_when_the_users_test_applies(clay, method, own):
    ksp = clay.ksp(options(method) | own)
    ksp.solve(clay.b, clay.b.duplicate())
    assert Viewed(ksp).keeps_promise is False


@pytest.mark.mpi("bjacobi-right")
@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("pc", ["lu", "bjacobi"])
def test_another_pc_on_either_side(clay, pc, side):
    chosen = {"pc_type": pc, "ksp_pc_side": side, "ksp_max_it": 2000}
    ksp = clay.ksp(KSP_ALONE | chosen | {"pc_factor_mat_solver_type": "mumps"})
    assert clay.error(clay.solve(ksp)) < 1e-6 and ksp.pc.getType() == pc


@pytest.mark.parametrize("pc", ["jacobi", "none"])
@pytest.mark.filterwarnings("ignore:MPETPC has not converged")
def test_a_pc_that_is_too_weak_fails(clay, pc):
    ksp = clay.ksp(KSP_ALONE | {"pc_type": pc})
    ksp.solve(clay.b, clay.b.duplicate())
    assert ksp.reason < 0 and Viewed(ksp).failure


def test_on_the_right_the_monitor_has_the_true_residual(clay):
    ksp, pairs = clay.ksp(options(ksp_pc_side="right")), []
    ksp.setMonitor(lambda ksp, k, norm: pairs.append((norm, clay.A @ ksp.buildSolution() - clay.b)))
    clay.solve(ksp)
    assert all(norm == pytest.approx(r.norm(), rel=1e-3) for norm, r in pairs)


@pytest.mark.parametrize("asked", ["ksp_compute_eigenvalues", "ksp_view_singularvalues"])
def test_eigenvalues_under_another_pc_are_refused_unless_petscs_test_is_asked_for(clay, asked):
    chosen = KSP_ALONE | {"pc_type": "lu", asked: None}
    with refused("eigenvalues", "ksp_convergence_test default"):
        clay.solve(clay.ksp(chosen))
    clay.solve(ksp := clay.ksp(chosen | {"ksp_convergence_test": "default"}))
    assert ksp.computeExtremeSingularValues() == pytest.approx((1, 1))


@pytest.mark.mpi
def test_reading_the_options_again_keeps_the_set_up_unless_they_differ(clay):
    PETSc.Log.begin()
    ksp, event = clay.ksp(solver_parameters()), PETSc.Log.Event("MPETSetUpSolid")
    before, counts = event.getPerfInfo()["count"], []
    for more in {}, {}, {"ksp_rtol": 1e-9}, {"mpet_network_pc_type": "lu"}:
        clay.read_options(ksp, solver_parameters() | more)
        assert clay.error(clay.solve(ksp)) < 1e-6
        counts.append(event.getPerfInfo()["count"] - before)
    assert counts == [1, 1, 1, 2] and "lu" in Viewed(ksp).pcs.values()
