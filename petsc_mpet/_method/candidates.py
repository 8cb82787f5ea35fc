"""All solvers that a block may get, in the order in which they are tried, and their limits.

A block is small if it can be factored cheaply, medium if at all, and else large. For each of these,
a solver has the most steps that it may need on a random error, or None if it is not tried.
"""

from contextlib import suppress
from math import inf

import numpy as np
from petsc4py import PETSc

from .._petsc import diagonal, has_package, mpi, multiply
from .._solvers import (
    Candidate,
    Defaults,
    InnerSolvers,
    Operator,
    Selected,
    StableICC,
    boomeramg,
    estimate_convergence,
    is_large,
    nodal_multigrid,
    select,
)

CHEAP_FACTOR_SIZE = {1: 10**6, 2: 3 * 10**5, 3: 5 * 10**4}
"""Unknowns, by dimension, that MUMPS factors in about the time of the solve that it helps."""
MAX_FACTOR_SIZE = {1: 10**7, 2: 3 * 10**6, 3: 5 * 10**5}
"""Those whose factor fits in ten gigabytes or so."""

CHOLESKY = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
# It solves with a small factor in half of MUMPS's time.
_CHOLMOD = CHOLESKY | {"pc_factor_mat_solver_type": "cholmod"}
LU = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
# On flat cells a lower threshold takes diagonal neighbours for strong ones.
NETWORK_CYCLE = boomeramg(strong_threshold=0.7)
SSOR = {"pc_type": "sor", "pc_sor_its": 2}
# Gauss–Seidel cannot smooth along a stiff direction. An incomplete factorization can, and one
# Chebyshev step scales it so that it converges.
ICC_SMOOTHING = {
    "pc_type": "mg",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "asm",
    "mg_levels_pc_asm_type": "basic",
    "mg_levels_pc_asm_overlap": 3,  # Partitions cut through stacks of thin cells.
    "mg_levels_sub_pc_type": "python",
    "mg_levels_sub_pc_python_type": f"{StableICC.__module__}.{StableICC.__name__}",
}
BY_COMPONENTS = boomeramg(strong_threshold=0.5)
# With one interpolation for all components, four weights a row lose too much of the rotations.
BY_NODES = boomeramg(P_max=6)
WITH_LOCAL_MOTIONS = BY_NODES.copy()  # Candidates are told apart by their options' identity.
# A threshold beneath the first level makes levels dense, and a few large aggregates cannot bend.
_AGGREGATION = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.02,
    "pc_gamg_threshold_scale": 0,
    "pc_gamg_coarse_eq_limit": 1500,
}
# B D Bᵀ has a wide stencil. Where GAMG stands in, a threshold would leave it nearly dense levels.
_UNFILTERED = {"pc_gamg_threshold": -1}
_LIGHT = _UNFILTERED | boomeramg(
    strong_threshold=0.5,
    relax_type_down="l1-Gauss-Seidel",
    relax_type_up="backward-l1-Gauss-Seidel",
)
# Its entries have both signs, so that one sweep may smooth poorly.
_THOROUGH = boomeramg(grid_sweeps_all=3)

ONE_SWEEP_STEPS = 3.5
"""On cells of good shape, the displacement's cycle needs no more. Beyond, a second sweep pays."""

_Limits = tuple[float | None, float | None, float | None]
CANDIDATES: dict[str, list[tuple[str, _Limits, Defaults]]] = {
    # With so many steps, the outer count stays below about forty and seventy.
    "displacement": [
        ("multigrid", (6, 12, 12), {}),
        ("ICC smoothing", (None, 12, 12), ICC_SMOOTHING),
        ("Cholesky", (inf, inf, None), CHOLESKY),
    ],
    # The likely cause is then λ, on which ICC takes longer than Cholesky.
    "displacement without a total pressure": [
        ("multigrid", (6, 12, 12), {}),
        ("ICC smoothing", (None, None, 12), ICC_SMOOTHING),
        ("Cholesky", (inf, inf, None), CHOLESKY),
    ],
    # Here a step is 1 over the least eigenvalue. At 12.5 the outer count doubles, and a medium
    # block's factor pays only at four times that. By nodes, the limit holds for a random error too.
    "degree-1 level": [
        ("BoomerAMG by nodes", (5, 5, 5), BY_NODES),
        ("BoomerAMG by nodes with local motions", (None, 5, None), WITH_LOCAL_MOTIONS),
        ("BoomerAMG", (12.5, 12.5, 12.5), BY_COMPONENTS),
        ("GAMG", (None, 50, 12.5), _AGGREGATION),
        ("Cholesky", (inf, inf, None), CHOLESKY),
    ],
    # A solve takes about three iterations for each step.
    "networks": [
        ("multigrid", (8, 8, 8), NETWORK_CYCLE),
        ("factored", (inf, inf, None), CHOLESKY),
    ],
    # More steps would show in the outer count.
    "fluxes": [
        ("SSOR", (3, 3, 3), SSOR),
        ("ICC", (None, 3, 3), {"pc_type": "bjacobi", "sub_pc_type": "icc"}),
        ("Cholesky", (inf, inf, None), CHOLESKY),
    ],
    # Four steps add about a tenth to Cholesky's iterations.
    "long waves": [
        ("BoomerAMG", (4, 4, 4), _LIGHT),
        ("Cholesky", (inf, None, None), CHOLESKY),
        ("BoomerAMG with three sweeps", (None, inf, inf), _UNFILTERED | _THOROUGH),
    ],
    # With six steps, a solve takes about 25 iterations.
    "anisotropic solid": [
        ("no correction", (6, 6, 6), {}),
        ("a correction by Cholesky", (6, 6, None), CHOLESKY),
        ("a correction by BoomerAMG", (None, None, 6), _THOROUGH),
    ],
    # Here a step is an iteration of a solve, and the size is that of the next method's factor.
    "whole system": [
        ("the block form, or else the cycle", (60, 300, inf), {}),
        ("the cycle, or else a factorization", (inf, inf, None), {}),
    ],
}


def factor_sizes(dimension: int, max_factor_size: int | None) -> tuple[int, int]:
    """Return the most unknowns of a small block, and of a medium one."""
    most = MAX_FACTOR_SIZE.get(dimension, 0) if max_factor_size is None else max_factor_size
    most *= has_package("mumps")
    return min(CHEAP_FACTOR_SIZE.get(dimension, 0), most), most


def candidates(block: str, size: int, solvers: InnerSolvers) -> list[Candidate]:
    """Return those for a block of this size."""
    kind = sum(size > limit for limit in solvers.factor_sizes)
    return [
        Candidate(name, max_steps, options)
        for name, limits, options in CANDIDATES[block]
        if (max_steps := limits[kind]) is not None
    ]


def solver_for_matrix(
    block: str,
    name: str,
    matrix: PETSc.Mat,
    tuned: int,
    solvers: InnerSolvers,
    mode: int | None = None,
) -> Selected[Operator]:
    """Select a KSP for one symmetric matrix, with the prefix `mpet_` + name.

    The user's options under that prefix are for the candidate with the index `tuned`. One of
    several matrices adds its `mode` to the prefix, and takes the options of both.
    """
    entries = diagonal(matrix)
    tried, sizes = candidates(block, matrix.getSize()[0], solvers), np.abs(entries) ** -0.5
    shared = None if mode is None else name
    if mode is not None:
        block, name = f"{block} of mode {mode}", f"{name}{mode}_"
    is_tuned = solvers.tuned(name) or solvers.tuned(shared or name)
    has_cholmod = matrix.comm.size == 1 and has_package("cholmod") and (entries > 0).all()

    def build(candidate: Candidate, own: InnerSolvers) -> Operator:
        if candidate.options is _LIGHT and not is_tuned and is_large(matrix):
            return own.inverse(nodal_multigrid(name, matrix, entries != 0, _LIGHT, 1, own))
        if candidate.options is CHOLESKY and has_cholmod and not solvers.is_tuned:
            # Unlike MUMPS, it refuses a pivot that rounding has turned.
            with suppress(PETSc.Error):
                return own.inverse(own.make(name, matrix, _CHOLMOD, shared))
        return own.inverse(own.make(name, matrix, candidate.options, shared))

    return select(
        block,
        [tried[tuned]] if is_tuned else tried,
        build,
        lambda B: estimate_convergence(lambda e: B(multiply(matrix, e)), sizes, mpi(matrix)),
        entries,
        solvers,
    )
