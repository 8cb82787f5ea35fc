"""The best PCFIELDSPLIT set-ups for MPET that we could write by hand.

They have what MPETPC has, short of the congruence and its own cycle: a Schur complement with
the mass matrix, P2 over a Galerkin P1 level, the same BoomerAMG settings, and fixed-stress
weights.
"""

from functools import partial

import firedrake as fd
import numpy as np
from _harness import Contender
from firedrake.petsc import PETSc

from petsc_mpet import gallery
from petsc_mpet._inner import boomeramg
from petsc_mpet._linalg import scale, widen

_SWEEPS = {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"}
_SMOOTHERS = [
    {
        "pc_mg_distinct_smoothup": True,
        "mg_levels": _SWEEPS | {"pc_sor_local_forward": True},
        "mg_levels_up": _SWEEPS | {"pc_sor_local_backward": True},
    },
    {"pc_mg_type": "additive", "mg_levels": _SWEEPS},
]


def by_hand(problem: gallery.Problem) -> list[Contender]:
    """The lower triangle is never slower here than the upper."""
    return [Contender(_options(smoother), partial(_prepare, problem)) for smoother in _SMOOTHERS]


def _options(smoother: dict) -> dict:
    return {
        "ksp_type": "gmres",
        "ksp_gmres_restart": 200,
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "pc_fieldsplit_schur_fact_type": "lower",
        "fieldsplit_u": {"ksp_type": "preonly", "pc_type": "mg"}
        | smoother
        | boomeramg("mg_coarse_", strong_threshold=0.5),
        "fieldsplit_p": {
            "ksp_type": "preonly",
            "pc_type": "fieldsplit",
            "pc_fieldsplit_type": "symmetric_multiplicative",
            "fieldsplit_0_pc_type": "sor",
            **boomeramg("fieldsplit_1_"),
            **boomeramg("fieldsplit_2_"),
        },
    }


def _prepare(problem: gallery.Problem, ksp: PETSc.KSP) -> None:
    W, pc = problem.space, ksp.pc
    V, mesh = W.sub(0).collapse(), W.sub(0).mesh()
    pressure_rows = W._ises[1].sum(W._ises[2]).sum(W._ises[3])
    pc.setFieldSplitIS(("u", W._ises[0]), ("p", pressure_rows))

    Q = fd.MixedFunctionSpace([W.sub(i).collapse() for i in (1, 2, 3)])
    mass = fd.TrialFunctions(Q)[0] * fd.TestFunctions(Q)[0] / (2 * problem.parameters.mu) * fd.dx
    schur = ksp.getOperators()[0].createSubMatrix(pressure_rows, pressure_rows)
    schur.axpy(-1, fd.assemble(mass).petscmat)
    pc.setFieldSplitSchurPreType(PETSc.PC.FieldSplitSchurPreType.USER, schur)
    pc.setUp()

    solid, fluid = pc.getFieldSplitSchurGetSubKSP()
    fluid.pc.setFieldSplitIS(*((str(i), rows) for i, rows in enumerate(Q._ises)))

    fine, linear = (fd.FunctionSpace(mesh, "CG", degree) for degree in (2, 1))
    scalar = fd.assemble(fd.interpolate(fd.TrialFunction(linear), fine)).petscmat
    free = [
        ~np.isin(np.arange(space.node_set.size), space.boundary_nodes(problem.bcs[0].sub_domain))
        for space in (fine, linear)
    ]
    scale(scalar, *free)
    embedding = widen(scalar, V.value_size)
    block = solid.getOperators()[0]
    coarse = block.ptap(embedding)
    coarse.setBlockSize(V.value_size)
    coarse.zeroRowsColumns(coarse.findZeroRows())
    solid.pc.setMGLevels(2)
    solid.pc.setMGInterpolation(1, embedding)
    solid.pc.getMGCoarseSolve().setOperators(coarse)
    solid.pc.setFromOptions()
    solid.setUp()
    fluid.setUp()
