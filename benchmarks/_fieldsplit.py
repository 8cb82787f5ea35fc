"""Hand-tuned PCFIELDSPLIT preconditioners for two-network poroelasticity, to compare with MPETPC.

They use the same ingredients as MPETPC, except for the congruence and MPETPC's own implementation
of the displacement's multigrid cycle: a Schur complement approximated with the total pressure's
mass matrix, multigrid from P2 to a Galerkin P1 level for the displacement, the same BoomerAMG
settings, and fixed-stress weights.
"""

from functools import partial
from itertools import product

import firedrake as fd
import numpy as np
from _harness import Contender, boomeramg
from firedrake.petsc import PETSc

from petsc_mpet import gallery

_SWEEPS = {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"}
SMOOTHERS = [
    {
        "pc_mg_distinct_smoothup": True,
        "mg_levels": _SWEEPS | {"pc_sor_local_forward": True},
        "mg_levels_up": _SWEEPS | {"pc_sor_local_backward": True},
    },
    {"pc_mg_type": "additive", "mg_levels": _SWEEPS},
]


def by_hand(problem: gallery.Problem) -> list[Contender]:
    """Return one PCFIELDSPLIT solver for each of the displacement's `SMOOTHERS`.

    All use the lower block-triangular factorization, which was never slower than the upper one.
    """
    return [Contender(_options(smoother), partial(_prepare, problem)) for smoother in SMOOTHERS]


def solid_options(smoother: dict) -> dict:
    """Return the options for a two-level PCMG with BoomerAMG on its coarse level."""
    cycle = {"ksp_type": "preonly", "pc_type": "mg"}
    return cycle | smoother | boomeramg("mg_coarse_", strong_threshold=0.5)


def _options(smoother: dict) -> dict:
    return {
        "ksp_type": "gmres",
        "ksp_gmres_restart": 200,
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "pc_fieldsplit_schur_fact_type": "lower",
        "fieldsplit_u": solid_options(smoother),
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
    """Define the splits, the approximate Schur complement and the displacement's coarse level."""
    W, pc = problem.space, ksp.pc
    solid_rows, total, first, second = W.dof_dset.field_ises
    pressure_rows = total.sum(first).sum(second)
    pc.setFieldSplitIS(("u", solid_rows), ("p", pressure_rows))

    Q = fd.MixedFunctionSpace([W.sub(i).collapse() for i in (1, 2, 3)])
    mass = fd.TrialFunctions(Q)[0] * fd.TestFunctions(Q)[0] / (2 * problem.parameters.mu) * fd.dx
    schur = ksp.getOperators()[0].createSubMatrix(pressure_rows, pressure_rows)
    schur.axpy(-1, fd.assemble(mass).petscmat)
    pc.setFieldSplitSchurPreType(PETSc.PC.FieldSplitSchurPreType.USER, schur)
    pc.setUp()

    solid, fluid = pc.getFieldSplitSchurGetSubKSP()
    fluid.pc.setFieldSplitIS(*((str(i), rows) for i, rows in enumerate(Q.dof_dset.field_ises)))
    add_degree_one(problem, solid)
    fluid.setUp()


def _without_zeros(matrix: PETSc.Mat) -> PETSc.Mat:
    """Drop the stored zeros, which are nine tenths of Firedrake's interpolation matrix."""
    starts, columns, values = matrix.getValuesCSR()
    kept = np.abs(values) > 1e-12
    starts = np.append(0, np.cumsum(kept))[starts].astype(PETSc.IntType)
    csr = starts, columns[kept], values[kept]
    return PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=matrix.comm)


def add_degree_one(problem: gallery.Problem, solid: PETSc.KSP) -> None:
    """Set up the displacement's PCMG, with a Galerkin coarse level of P1 elements."""
    V = problem.space.sub(0).collapse()
    linear = fd.VectorFunctionSpace(V.mesh(), "CG", 1)
    embedding = fd.assemble(fd.interpolate(fd.TrialFunction(linear), V), mat_type="aij").petscmat
    free = [fd.Function(space).assign(1) for space in (V, linear)]
    for bc, mask in product(problem.bcs, free):
        held = bc.function_space()
        if (held if held.component is None else held.parent).index == 0:
            part = mask if held.component is None else mask.sub(held.component)
            part.assign(0, subset=fd.DirichletBC(part.function_space(), 0, bc.sub_domain).node_set)
    with free[0].dat.vec_ro as rows, free[1].dat.vec_ro as columns:
        embedding.diagonalScale(rows, columns)
    embedding = _without_zeros(embedding)
    block = solid.getOperators()[0]
    coarse = block.ptap(embedding)
    coarse.setBlockSize(V.value_size)
    coarse.zeroRowsColumns(coarse.findZeroRows())
    solid.pc.setMGLevels(2)
    solid.pc.setMGInterpolation(1, embedding)
    solid.pc.getMGCoarseSolve().setOperators(coarse)
    solid.pc.setFromOptions()
    solid.setUp()
