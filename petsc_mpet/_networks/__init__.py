"""The fluid networks: decoupled by congruence where one P can, and else solved together.

Takes a `NetworkBlock`, and the pencil of any stated parameters. Gives a solver for that block.
It knows of no solid.
"""

from .choice import network_solver
from .serving import Networks, serving_solver
