"""The best PCFIELDSPLIT set-ups for MPET that we could write by hand.

They have what MPETPC has, short of the congruence and its own cycle: a Schur complement with
the mass matrix, P2 over a Galerkin P1 level, the same BoomerAMG settings, and fixed-stress
weights.
"""

from functools import partial
from itertools import product

import firedrake as fd
from _harness import Contender
from firedrake.petsc import PETSc

from petsc_mpet import gallery
from petsc_mpet._inner import boomeramg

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
    return [
        Contender(_options(smoother, side), partial(_prepare, problem))
        for smoother, side in product(_SMOOTHERS, ("lower", "upper"))
    ]


def _options(smoother: dict, side: str) -> dict:
    return {
        "ksp_type": "gmres",
        "ksp_gmres_restart": 200,
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "pc_fieldsplit_schur_fact_type": side,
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

    linear = fd.VectorFunctionSpace(mesh, "CG", 1)
    clamped = [fd.DirichletBC(space, 0, problem.bcs[0].sub_domain) for space in (V, linear)]
    embedding = fd.assemble(
        fd.interpolate(fd.TrialFunction(linear), V), bcs=clamped, mat_type="aij"
    )
    block = solid.getOperators()[0]
    coarse = block.ptap(embedding.petscmat)
    coarse.setBlockSize(V.value_size)
    coarse.zeroRowsColumns(coarse.findZeroRows())
    solid.pc.setMGLevels(2)
    solid.pc.setMGInterpolation(1, embedding.petscmat)
    solid.pc.getMGCoarseSolve().setOperators(coarse)
    solid.pc.setFromOptions()
    solid.setUp()
    fluid.setUp()
