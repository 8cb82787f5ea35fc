"""The user's matrix in the paper's terms.

Takes a matrix and its `Fields`. Gives its `Blocks` in the symmetric scaling, a `Fingerprint` that
tells what has changed, and the types in which the steps of the method talk to each other.
"""

from .blocks import Blocks, moving_nodes
from .darcy import Darcy
from .fields import Fields, local_rows
from .fingerprint import Fingerprint
from .front_end import FrontEnd, Newton, Prolongation, SchurMass, State, rigid_motions
from .layout import Layout, layout_by_energies, layout_of
from .network_block import NetworkBlock, beyond_chance
from .rows import FreeDofs, ReducedOperator
