"""The fluid networks: decoupled by congruence where one P can, and else solved together.

Takes a `NetworkBlock`, and the pencil of any stated parameters. Gives a solver for that block.
It knows of no solid.
"""

from .darcy import Darcy
from .decoupling import Decoupling
from .paper_variant import without_storage
from .solver import NETWORK_CYCLE, NETWORKS, network_solver
