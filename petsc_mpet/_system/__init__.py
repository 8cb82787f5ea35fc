"""The user's matrix in the paper's terms.

Takes a matrix and its `Fields`. Gives its `Blocks` in the symmetric scaling, a `Fingerprint` that
tells what has changed, and the types in which the steps of the method talk to each other.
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
from .reduced import reduced_operator_for, refill
from .row_scales import link_strengths, row_scales
from .rows import FreeDofs, ReducedOperator
from .scaled import ScaledOperator, scaled_operator
from .unknowns import moving_nodes
