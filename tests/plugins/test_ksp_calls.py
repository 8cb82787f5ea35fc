"""PETSc's ways of calling a solver, for MPETKSP and for MPETPC under PETSc's own methods."""

import warnings

import numpy as np
import pytest
from bare import CLAY, Bare
from firedrake.petsc import PETSc
from helpers import MUMPS, options
from viewing import Viewed

from petsc_mpet import MPETPC, solver_parameters
from petsc_mpet._petsc.entries import diagonal_part, off_diagonal_part

pytestmark = pytest.mark.three_ranks
Reason = PETSc.KSP.ConvergedReason
METHODS = ["ours", "preonly", "none", "gmres", "fgmres", "gcr", "bcgs", "bicg", "lgmres"]


@pytest.fixture(scope="module")
def bare():
    return Bare()


@pytest.fixture(scope="module")
def clay():
    return Bare(**CLAY)


def test_mpetksp_selects_mpetpc(bare):
    ksp = bare.ksp({"ksp_type": "python", "ksp_python_type": "petsc_mpet.MPETKSP"})
    assert bare.error(bare.solve(ksp)) < 100 * ksp.rtol and Viewed(ksp).form == "triangular"


@pytest.mark.parametrize("method", [*METHODS, "minres", "richardson", "tfqmr"])
def test_any_method_meets_the_guarantee_and_keeps_its_settings(clay, method):
    ksp = clay.ksp(options(method))

    def settings():
        return ksp.getType(), ksp.getNormType(), ksp.getPCSide(), ksp.getTolerances()

    before = settings()
    assert clay.error(clay.solve(ksp)) < 1e-6
    assert settings() == before and not ksp.getConvergenceTest()


@pytest.mark.parametrize("method", METHODS)
def test_a_transposed_solve(bare, method):
    right = bare.exact(A=bare.A.transpose(PETSc.Mat()))
    ksp = bare.ksp(options(method))
    for guess in [None] if method in ("preonly", "none") else [None, right]:
        assert bare.error(bare.solve(ksp, guess=guess, transpose=True), right) < 1e-6
    assert bare.error(bare.solve(ksp)) < 1e-6


@pytest.mark.parametrize("method", ["ours", "preonly", "gmres"])
def test_many_right_hand_sides(bare, method):
    loads = bare.b, bare.A @ bare.b
    B, ksp = bare.columns(*loads), bare.ksp(options(method))
    ksp.matSolve(B, X := B.duplicate())
    assert ksp.reason > 0
    for column, b in enumerate(loads):
        assert bare.error(X.getColumnVector(column), bare.exact(b)) < 1e-6


def test_many_right_hand_sides_can_fail(bare):
    B, ksp = bare.columns(bare.b), bare.ksp(options("preonly", ksp_max_it=2))
    with pytest.warns(RuntimeWarning) if ksp.comm.rank == 0 else warnings.catch_warnings():
        ksp.matSolve(B, B.duplicate())
    assert ksp.reason < 0


def test_the_pc_applied_to_columns_is_one_application(bare):
    ksp, y = bare.ksp(options()), bare.b.duplicate()
    bare.solve(ksp)
    ksp.pc.matApply(B := bare.columns(bare.b), Y := B.duplicate())
    ksp.pc.apply(bare.b, y)
    assert Y.getColumnVector(0).equal(y)


@pytest.mark.parametrize("method", ["ours", "preonly", "gmres"])
@pytest.mark.filterwarnings("ignore:MPETPC has not converged")
def test_tolerances(bare, method):
    assert bare.error(bare.solve(bare.ksp(options(method, ksp_rtol=1e-12)))) < 1e-10
    ksp = bare.ksp(options(method, ksp_max_it=3))
    ksp.solve(bare.b, bare.b.duplicate())
    assert (ksp.its, ksp.reason) == (3, Reason.DIVERGED_MAX_IT)
    ksp = bare.ksp(options(method, ksp_rtol=1e-20, ksp_error_if_not_converged=None))
    with pytest.raises(PETSc.Error):
        ksp.solve(bare.b, bare.b.duplicate())


@pytest.mark.parametrize("method", ["ours", "gmres"])
def test_ksp_min_it(bare, method):
    ksp = bare.ksp(options(method, ksp_min_it=4))
    assert bare.error(bare.solve(ksp, guess=bare.exact())) < 1e-6 and ksp.its >= 4


@pytest.mark.parametrize("method", ["ours", "gmres"])
def test_a_guess_that_is_far_off(bare, method):
    guess = bare.b.duplicate()
    guess.set(1e13)
    assert bare.error(bare.solve(bare.ksp(options(method)), guess=guess)) < 1e-6


@pytest.mark.parametrize("method", ["ours", "preonly", "gmres", "fgmres", "minres"])
def test_monitors_see_each_iteration_once_and_the_last_iterate(clay, method):
    ksp, seen = clay.ksp(options(method)), []
    ksp.setMonitor(lambda ksp, k, _: seen.append((k, ksp.buildSolution().copy())))
    ksp.setConvergenceHistory()
    x = clay.solve(ksp)
    assert [k for k, _ in seen] == list(range(ksp.its + 1))
    assert clay.error(seen[-1][1], x) < 1e-9
    assert method == "preonly" or len(ksp.getConvergenceHistory()) == ksp.its + 1


def test_the_true_residual_monitor(bare, capfd):
    ksp = bare.ksp(options(ksp_monitor_true_residual=None))
    left = (bare.b - bare.A @ bare.solve(ksp)).norm()
    if ksp.comm.rank == 0:
        last = capfd.readouterr().out.splitlines()[-1]
        assert float(last.split("true resid norm")[1].split()[0]) == pytest.approx(left, rel=1e-3)


@pytest.mark.parametrize("method", ["ours", "preonly", "gmres"])
def test_a_solver_still_works_after_its_monitor_has_raised(bare, method):
    ksp = bare.ksp(options(method))
    ksp.setMonitor(lambda ksp, k, _: 1 / (k - 3))
    for _ in range(4):
        with pytest.raises((ZeroDivisionError, PETSc.Error)):
            bare.solve(ksp)
    ksp.monitorCancel()
    assert bare.error(bare.solve(ksp)) < 1e-6


@pytest.mark.parametrize("method", ["ours", "gmres", "minres"])
def test_two_ksps_share_the_pc(clay, method):
    first, second, errors = clay.ksp(options(method)), PETSc.KSP().create(), []
    second.setPC(first.pc)
    second.setTolerances(rtol=1e-8)
    load = clay.A @ (clay.exact() * clay.exact())

    def monitor(ksp, k, norm):
        ksp.pc.apply(load, load.duplicate())
        if k == 2:
            errors.append(clay.error(clay.solve(second, load), clay.exact(load)))

    first.setMonitor(monitor)
    assert clay.error(clay.solve(first)) < 1e-6 and errors[0] < 1e-6


def test_minres_reports_its_own_singular_values(clay):
    found = []
    for test in {}, {"ksp_convergence_test": "default"}:
        ksp = clay.ksp(options("minres", **test))
        ksp.setComputeSingularValues(True)
        clay.solve(ksp)
        found.append(ksp.computeExtremeSingularValues())
    assert np.allclose(*found, rtol=0.5, atol=0)


@pytest.mark.parametrize(
    "added",
    [
        {"ksp_type": "fgmres"},
        {"ksp_type": "gmres"},
        {"ksp_gmres_restart": 7},
        {"ksp_gmres_modifiedgramschmidt": None},
        {"ksp_pc_side": "right"},
        {"ksp_compute_eigenvalues": None},
        {"ksp_knoll": None},
        {"ksp_guess_type": "fischer"},
        {"ksp_norm_type": "unpreconditioned", "ksp_rtol": 1e-12},
        {"ksp_convergence_test": "default", "ksp_rtol": 1e-12},
        {"ksp_convergence_test": "skip", "ksp_max_it": 30},
    ],
    ids=str,
)
def test_petscs_options_added_to_the_recommended_ones(bare, added):
    ksp = bare.ksp(solver_parameters() | added)
    assert bare.error(bare.solve(ksp)) < 1e-6
    if ksp.getComputeEigenvalues():
        assert 0.1 < np.abs(ksp.computeEigenvalues()).min() < 1


def test_with_petscs_test_the_residuals_are_those_of_petscs_gmres(bare):
    histories = []
    for method in "ours", "gmres":
        ksp = bare.ksp(options(method, ksp_convergence_test="default"))
        ksp.setConvergenceHistory()
        bare.solve(ksp)
        histories.append(ksp.getConvergenceHistory().copy())
    assert np.allclose(*histories, rtol=1e-3, atol=0)


@pytest.mark.parametrize("factor", [1 + 1e-5, 1.2, 1e-3])
@pytest.mark.parametrize("kept", [False, True], ids=["rebuilt", "PC kept"])
def test_a_block_that_is_changed_in_place(factor, kept):
    bare = Bare(mat_type="nest")
    ksp = bare.ksp(solver_parameters() | {"ksp_reuse_preconditioner": kept})
    for load in bare.A @ bare.b, bare.b:
        bare.solve(ksp, load)
    bare.A.getNestSubMatrix(1, 1).scale(factor)
    assert bare.error(bare.solve(ksp), bare.exact(A=bare.A.convert("aij", PETSc.Mat()))) < 1e-6


@pytest.mark.parametrize("held", [0, 1], ids=["zero conditions", "others"])
def test_entries_that_change_without_petsc_being_told(held):
    bare = Bare()
    ksp = bare.ksp(solver_parameters())
    bare.b.shift(1e-3 * held)
    bare.solve(ksp)
    for entries in own_entries(bare.A):
        entries *= 1.2
    assert bare.error(bare.solve(ksp)) < 1e-6


class Counting(MPETPC):
    calls = 0

    def apply(self, pc, x, y):
        self.calls += 1
        super().apply(pc, x, y)


def test_a_subclass_sees_every_application(bare):
    ksp = bare.ksp(solver_parameters() | {"pc_python_type": f"{__name__}.Counting"})
    assert bare.error(bare.solve(ksp)) < 1e-6 and ksp.pc.getPythonContext().calls > ksp.its


def own_entries(matrix):
    """Yield writable views of this rank's entries. Writes do not change the matrix's state."""
    yield diagonal_part(matrix).values
    if matrix.comm.size > 1:
        yield off_diagonal_part(matrix)[0].values


def test_a_snes_that_keeps_its_jacobian(bare):
    snes = PETSc.SNES().create()
    snes.setFunction(lambda snes, x, F: bare.A.mult(x, F), bare.b.duplicate())
    snes.setJacobian(lambda *_: None, bare.A)
    lagged = {"snes_type": "ksponly", "snes_lag_jacobian": -2}
    bare.set_up(snes, snes.ksp, solver_parameters() | lagged)
    for load in bare.b, 1e-9 * (bare.A @ bare.b):
        snes.solve(load, x := load.duplicate())
        assert bare.error(x, bare.exact(load)) < 1e-6


@pytest.mark.parametrize("chosen", [solver_parameters(), options("gmres")], ids=["ours", "gmres"])
@pytest.mark.parametrize("way", ["zero guess", "last result", "TS"])
def test_small_steps(chosen, way):
    """After 30 tiny time steps, the total change must agree with MUMPS's to four digits."""
    bare, dt = Bare(dt=1), 1e-7
    start, load, values = bare.exact(), bare.b, bare.problem.values
    values.dt.assign(dt)
    step, step_load = bare.matrix(), bare.load()
    values.rate.assign(0)
    content = step - bare.matrix()
    flow = bare.A - content

    ours = bare.ksp(chosen, step)
    start = bare.solve(ours, step @ start)

    def run(chosen):
        x = start.copy()
        if way != "TS":
            ksp = bare.ksp(MUMPS, step) if chosen is MUMPS else ours
            for _ in range(30):
                x = bare.solve(ksp, step_load + content @ x, x if way == "last result" else None)
            return x
        ts = PETSc.TS().create()
        ts.setIFunction(
            lambda ts, t, x, rate, F: (content @ rate + flow @ x - load).copy(F), x.duplicate()
        )
        ts.setIJacobian(
            lambda ts, t, x, _, shift, J, P: (flow + shift * content).copy(P), flow.copy()
        )
        ts.setTimeStep(dt)
        stepping = {"ts_type": "beuler", "ts_max_steps": 30, "snes_type": "ksponly"}
        bare.set_up(ts, ts.getSNES().ksp, chosen | stepping).solve(x)
        return x

    assert bare.error(run(chosen) - start, run(MUMPS) - start) < 1e-4
