"""MPETPC follows the conventions of PETSc's own PCs for ownership, options and matrix types."""

import sys

import firedrake as fd
import numpy as np
import pytest
from bare import Bare
from firedrake.petsc import PETSc
from helpers import MUMPS, checked_iterations, options, run, set_ups
from models import biot
from viewing import Viewed

import petsc_mpet
from petsc_mpet import gallery, solver_parameters


@pytest.fixture(scope="module")
def bare():
    return Bare()


def fields_of(bare):
    """Return the keywords of `set_fields` for the Biot system, as new PETSc objects."""
    W = bare.problem.space
    u, p = (PETSc.IS().createGeneral(x.indices) for x in W.dof_dset.field_ises)
    u.setBlockSize(2)
    linear = fd.TrialFunction(fd.VectorFunctionSpace(bare.problem.mesh, "CG", 1))
    P = fd.assemble(fd.interpolate(linear, W.sub(0).collapse()), mat_type="aij").petscmat
    Q = W.sub(1).collapse()
    mass = fd.assemble(fd.TrialFunction(Q) * fd.TestFunction(Q) * fd.dx).petscmat
    return dict(displacement=u, networks=[p], prolongation=P.copy(), mass=mass.copy())


@pytest.mark.mpi
def test_the_user_may_destroy_what_set_fields_was_given(bare):
    ksp = bare.ksp(solver_parameters())
    petsc_mpet.set_fields(ksp.pc, **(given := fields_of(bare)))
    for thing in *given.pop("networks"), *given.values():
        thing.destroy()
    assert bare.error(bare.solve(ksp)) < 1e-6


@pytest.mark.mpi
def test_coordinates_that_change_on_one_rank(bare):
    V, ksp = bare.problem.space.sub(0).collapse(), bare.ksp(solver_parameters())
    points = fd.Function(V).interpolate(fd.SpatialCoordinate(V.mesh())).dat.data_ro
    given, before = fields_of(bare), set_ups()
    for shift in 0, 0, 1e-3 * (ksp.comm.rank == 0):
        petsc_mpet.set_fields(ksp.pc, **given, coordinates=points + shift)
        assert bare.error(bare.solve(ksp)) < 1e-6
    assert (set_ups() - before).tolist() == [2, 2]


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["ours", "gmres"])
def test_a_monitor_on_one_rank(bare, method):
    ksp, counts = bare.ksp(options(method, ksp_pc_side="right")), []
    if ksp.comm.rank == 0:
        ksp.setMonitor(lambda ksp, count, norm: counts.append(count))
    assert bare.error(bare.solve(ksp)) < 1e-6 and (ksp.comm.rank or counts[-1] == ksp.its)


@pytest.mark.mpi("same context")
@pytest.mark.parametrize("context", ["same context", "new context"])
def test_an_inner_option_that_changes_between_solves(context):
    bare = Bare()
    bare.solve(ksp := bare.ksp(solver_parameters()))
    again = solver_parameters() if context == "new context" else {}
    bare.read_options(ksp, again | {"mpet_displacement_pc_type": "lu"})
    assert bare.error(bare.solve(ksp)) < 1e-6 and Viewed(ksp).pcs["displacement"] == "lu"
    bare.problem.values.dt.assign(10)
    bare.matrix().copy(bare.A)
    assert bare.error(bare.solve(ksp)) < 1e-6 and Viewed(ksp).pcs["displacement"] == "lu"


def as_mpiaij(matrix):
    result = PETSc.Mat().create()
    result.setSizes(matrix.getSizes())
    result.setType("mpiaij")
    result.setPreallocationCSR(matrix.getValuesCSR())
    return result


@pytest.mark.parametrize("kind", ["triangular", "monolithic"])
def test_mpiaij_on_one_rank(bare, kind):
    ksp, given = bare.ksp(solver_parameters(pc_mpet_type=kind), as_mpiaij(bare.A)), fields_of(bare)
    given |= {name: as_mpiaij(given[name]) for name in ("prolongation", "mass")}
    petsc_mpet.set_fields(ksp.pc, **given)
    assert bare.error(bare.solve(ksp)) < 1e-6


@pytest.mark.parametrize("kind", ["triangular", "monolithic"])
@pytest.mark.parametrize("subtype", ["seqaijperm", "seqaijsell", "seqaijcrl"])
def test_a_subtype_of_seqaij_for_every_matrix(bare, subtype, kind):
    right, given, counts = bare.exact(), fields_of(bare), []
    for chosen in "seqaij", subtype:
        PETSc.Options()["mat_seqaij_type"] = chosen
        try:
            ksp = bare.ksp(
                solver_parameters(pc_mpet_type=kind), bare.A.convert(chosen, PETSc.Mat())
            )
            petsc_mpet.set_fields(ksp.pc, **given)
            assert bare.error(bare.solve(ksp), right) < 1e-6
        finally:
            del PETSc.Options()["mat_seqaij_type"]
        counts.append(ksp.its)
    assert np.ptp(counts) <= 1


def test_options_for_all_splits_and_for_one():
    chosen = {"ksp_type": "fgmres", "pc_type": "fieldsplit", "fieldsplit": options("preonly")}
    chosen |= {"pc_fieldsplit_0_fields": "0,1", "pc_fieldsplit_1_fields": "2"}
    chosen |= {"fieldsplit_pc_mpet_type": "triangular", "fieldsplit_1_pc_mpet_type": "naive"}
    chosen |= {"fieldsplit_mpet_network_pc_type": "lu"}
    solver = gallery.cardiac(4).solver(chosen, appctx={})
    solver.solve()
    splits = list(map(Viewed, solver.snes.ksp.pc.getFieldSplitSubKSP()))
    assert [x.form for x in splits] == ["triangular", "naive"]
    assert {kind for x in splits for kind in x.pcs.values()} == {"lu"}


AFTER_A_FAILED_FACTORIZATION = """
import firedrake as fd, pytest
from firedrake.petsc import PETSc
from bare import Bare
from models import biot
from petsc_mpet import solver_parameters

# Negative storage makes this thin layer's long-wave matrix indefinite, so CHOLMOD fails on it.
layer = biot(fd.RectangleMesh(130, 40, 100, 1), storage=-1e-2)
layer.bcs = [fd.DirichletBC(layer.space.sub(k), 0, sides) for k, sides in [(0, (3, 4)), (1, 1)]]
layer.solver(solver_parameters()).solve()

bare = Bare()
ksp = bare.ksp(solver_parameters(ksp_max_it=2, ksp_error_if_not_converged=True))
with pytest.raises(PETSc.Error):
    ksp.solve(bare.b, bare.b.duplicate())
print("raised")
"""


@pytest.mark.slow
def test_a_failed_trial_factorization_leaves_petscs_error_checks_on():
    """PETSc counts nested solves in a static variable, so this needs a process of its own."""
    paths = "import sys; sys.path += ['tests', 'tests/plugins']"
    assert "raised" in run(sys.executable, "-c", paths + AFTER_A_FAILED_FACTORIZATION)


@pytest.mark.mpi
def test_a_nest_with_a_real_field_is_not_assembled_again(monkeypatch):
    mesh = fd.UnitSquareMesh(8, 8)
    problem = biot(mesh, extra=[fd.FunctionSpace(mesh, "R", 0)])
    (u, _, chamber), (v, _, test) = problem.trials, problem.tests
    problem.a += (chamber * v[1] + 2 * test * u[1] - 0.1 * chamber * test) * fd.ds(4)
    reference = fd.Function(problem.space)
    direct = {
        "mat_type": "matfree",
        "ksp_type": "fgmres",
        "ksp_rtol": 1e-13,
        "pc_type": "fieldsplit",
    }
    direct |= {"pc_fieldsplit_0_fields": "0,1", "pc_fieldsplit_1_fields": "2"}
    direct |= {"fieldsplit_1": {"ksp_type": "preonly", "pc_type": "none"}}
    assembled = {
        "ksp_type": "preonly",
        "pc_type": "python",
        "pc_python_type": "firedrake.AssembledPC",
    }
    direct["fieldsplit_0"] = assembled | {"assembled": MUMPS}
    fd.solve(problem.a == problem.L, reference, problem.bcs, solver_parameters=direct)

    solver, spaces, assemble = problem.solver(solver_parameters(mat_type="nest")), [], fd.assemble

    def noting(form, **keywords):
        spaces.extend(x.function_space() for x in form.arguments())
        return assemble(form, **keywords)

    monkeypatch.setattr(fd, "assemble", noting)
    assert checked_iterations(problem, solver, reference) <= 20
    assert spaces and all(len(space) == 1 for space in spaces)
