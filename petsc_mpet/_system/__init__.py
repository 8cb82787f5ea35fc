"""The user's linear system, described in the terms that the preconditioner works with.

The main types are:

- `FrontEnd`: the questions that the solvers may ask about a problem, whichever finite element
  library it was written in.
- `Fields`: which rows of the matrix belong to the displacement, to the total pressure, to each
  fluid network's pressure, and to any other field.
- `Blocks`: the matrix split into the displacement block, the pressure block and their coupling,
  with each equation scaled so that the system is symmetric.
- `NetworkBlock`: the block of the fluid networks' pressures, after the elimination of the others.
- `Observation`, `Fingerprint` and `Magnitudes`: readings of one assembly of the matrix, from which
  a later set-up finds out what has changed.
- `Layout`, `FreeDofs` and `ReducedOperator`: the fields and the matrix as the Krylov iteration and
  its convergence test need them.
"""

from .blocks import Blocks, blocks_of
from .fields import Field, Fields, Role, local_rows
from .fingerprint import Fingerprint, free_rows, largest_by_field
from .front_end import (
    FluxCells,
    FrontEnd,
    Newton,
    Prolongation,
    SchurMass,
    State,
    VectorSpace,
    positions_in,
    rigid_motions,
)
from .layout import Layout, layout_by_energies, layout_of
from .magnitudes import Magnitudes, PresentMatrix
from .network_block import NetworkBlock, beyond_chance
from .observation import Observation
from .reduced import reduced_coupled_operator, reduced_operator_for, refill
from .row_scales import link_strengths, row_scales
from .rows import FreeDofs, ReducedOperator
from .scaled import ScaledOperator, scaled_operator
from .unknowns import moving_nodes
