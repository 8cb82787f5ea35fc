"""The solver for the degree-1 system: a factorization if the system is small, or else multigrid.

`degree_1.py` defines that system. The set-up builds the candidate solvers in
`COUPLED_SYSTEM_CANDIDATES` in turn, and tests each as a preconditioner for GMRES. It keeps the
first that reduces a random error to 1% within the candidate's limit on iterations, or else the one
that needs the fewest iterations.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from math import inf

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._kernels import Dropping
from ..._petsc import (
    ROUNDING,
    SHIFT,
    Scope,
    diagonal,
    diagonal_matrix,
    has_package,
    mpi,
    number_map,
    scale,
    submatrix,
    values_at,
)
from ..._solvers import (
    CHOLESKY,
    COARSEST_SIZE,
    DENSE,
    IDENTITY,
    LU,
    MEDIUM,
    BlockSolver,
    Candidate,
    Convergence,
    Defaults,
    Hierarchy,
    InnerSolvers,
    Operator,
    as_operator,
    coupled_hierarchy,
    estimate_convergence,
    if_factorable,
    restriction,
    scaling,
    shift,
)
from .degree_1 import Splitting
from .matching import matched_rows
from .modes import RowDescription
from .null_space import possible_null_vectors
from .scaling import Equilibrated

PREFIX = "monolithic_coarse_"

SINGLE_THRESHOLD = Dropping(keep=3e-3, update=3e-3, max_fill=5, max_updates=5)
"""The drop tolerances of the cheapest incomplete factorization that is a reliable smoother for
saddle-point matrices. As `keep` equals `update`, each entry is either stored or dropped at once."""

# By spatial dimension, the number of unknowns up to which a factorization is faster than multigrid.
# `benchmarks/crossover.py` measures the values for 2D and 3D. In 1D, a factor has almost no fill.
_CHEAP_FACTOR_SIZE = {1: 10**6, 2: 10_000, 3: 5_000}


def is_cheap_to_factor(size: int, dimension: int, max_factor_size: float) -> bool:
    """Return whether a degree-1 system of this size is factored instead of solved by multigrid."""
    return size <= max(min(_CHEAP_FACTOR_SIZE[dimension], max_factor_size), COARSEST_SIZE)


@dataclass(frozen=True)
class CoupledSystem:
    """The equilibrated degree-1 system, with the data that its candidate solvers need."""

    name: str
    scaled: Equilibrated
    rows: RowDescription
    split: Splitting
    null_vectors: NDArray
    """A basis of the null space of the original matrix, as rows."""
    multipliers: int
    """The number of global multipliers that were eliminated from the original matrix."""
    temporary: Scope
    """Owns the matrices that are needed only while the candidates are built."""
    scope: Scope
    """Owns the PETSc objects that several candidates share and that outlive the set-up."""

    @property
    def size(self) -> int:
        return self.scaled.matrix.getSize()[0]

    @property
    def regularisation(self) -> float:
        """The relative shift of the diagonal that protects a factorization from zero pivots."""
        return SHIFT if len(self.null_vectors) or self.multipliers else ROUNDING

    def trial(self, solver: BlockSolver, max_steps: int) -> Convergence:
        comm, sizes = mpi(self.scaled.matrix), self.scaled.column_scales
        null = [values_at(comm, x, self.split.origins) / sizes for x in self.null_vectors]
        declared, ones = np.reshape(null, (len(null), len(sizes))), np.ones(len(sizes))
        left_out = possible_null_vectors(declared, self.multipliers, solver.operator, ones, comm)
        with Scope() as scope:
            preconditioned = solver.operator @ as_operator(self.scaled.matrix, scope)
            return estimate_convergence(preconditioned, ones, comm, left_out, max_steps)

    def inverse(self, matrix: PETSc.Mat, solvers: InnerSolvers) -> Operator:
        """Return the solve with a complete factorization of this system or of a coarser level."""
        options: Defaults = CHOLESKY if self.scaled.is_symmetric else LU
        if not has_package("mumps"):
            options = {"pc_type": "redundant", "redundant_pc_factor_zeropivot": 0}
        with Scope() as temporary:
            keeps_matrix = bool(solvers.options.given)
            regular, entries = (
                (solvers.scope if keeps_matrix else temporary).own(matrix.copy()),
                diagonal(matrix),
            )
            shift(regular, self.regularisation, of=np.where(entries, entries, 1), signs=entries)
            ksp = solvers.make(PREFIX, regular, options)
            if not keeps_matrix:  # The KSP needs only the factor, so the matrix can be freed.
                ksp.pc.setReusePreconditioner(True)
                ksp.setOperators(solvers.scope.own(diagonal_matrix(mpi(matrix), entries)))
        return solvers.inverse(ksp, self.scaled.is_symmetric)

    @cached_property
    def hierarchy(self) -> tuple[Hierarchy, Operator, Operator]:
        """The multigrid hierarchy, and the operators to apply `before` and `after` its cycle.

        The hierarchy's finest matrix may be a permuted, rescaled and redistributed copy of this
        system. `before` maps a right-hand side to that copy, and `after` maps a solution back.
        """
        scaled, before, after = self._with_matched_equations()
        scopes = self.temporary, self.scope
        matrix, unknowns, moving = self.rows.distribute(scaled, self.split.origins, *scopes)
        dimension = self.rows.fields.dimension
        levels = coupled_hierarchy(matrix, unknowns, dimension, scaled.is_symmetric, self.temporary)
        return levels, moving @ before, after @ moving.T

    def _with_matched_equations(self) -> tuple[Equilibrated, Operator, Operator]:
        """Return the system with its equations permuted by `matched_rows`, and equilibrated again.

        Also return the operator that maps a right-hand side to the new system, and the operator
        that maps the new system's solution back.
        """
        old, p, size = self.scaled, self.split.p, len(self.split.u)
        places = number_map(p, size)
        sources = (
            None if old.is_symmetric else matched_rows(self.rows.fields, old.norms, places >= 0)
        )
        if sources is None:
            return old, IDENTITY, IDENTITY
        rows, every = np.where(p < 0, np.arange(len(p)), places[sources[p]]), np.arange(len(p))
        matrix = self.temporary.own(submatrix(old.matrix, rows, every))
        scale(matrix, 1 / old.row_scales[rows], 1 / old.column_scales)
        new = self.rows.equilibrate(matrix, self.split.origins)
        before = scaling(new.row_scales / old.row_scales[rows]) @ restriction(rows, len(p))
        return new, before, scaling(new.column_scales / old.column_scales)


def factored(block: CoupledSystem, solvers: InnerSolvers) -> BlockSolver:
    inverse = block.inverse(block.scaled.matrix, solvers)
    return BlockSolver(inverse, trial=lambda max_steps: Convergence(1))


def _factored_if_cheap(block: CoupledSystem, solvers: InnerSolvers) -> BlockSolver | None:
    is_cheap = is_cheap_to_factor(block.size, block.rows.fields.dimension, solvers.max_factor_size)
    return factored(block, solvers) if is_cheap else None


def _multigrid(dropping: Dropping, block: CoupledSystem, solvers: InnerSolvers) -> BlockSolver:
    hierarchy, before, after = block.hierarchy
    solvers.report.note(f"{block.name}: levels of {', '.join(map(str, hierarchy.sizes))} unknowns")
    coarsest = None
    if hierarchy.sizes[-1] <= COARSEST_SIZE:
        coarsest = block.inverse(hierarchy.coarsest, solvers)
    return BlockSolver(after @ hierarchy.cycle(coarsest, dropping, solvers.scope) @ before)


COUPLED_SYSTEM_CANDIDATES = [
    Candidate("factorization of a small system", inf, _factored_if_cheap),
    Candidate("multigrid", 12, partial(_multigrid, SINGLE_THRESHOLD)),
    Candidate("multigrid with a medium incomplete factor", 12, partial(_multigrid, MEDIUM)),
    Candidate("multigrid with a dense incomplete factor", 12, partial(_multigrid, DENSE)),
    Candidate("factorization", inf, if_factorable(factored)),
]
