"""The solver for the *network block*, which couples the pressures of all fluid networks.

With constant coefficients the block is K⊗L + Γ⊗M, where L is the Laplacian, M is the mass matrix,
and K and Γ are small matrices with a row for each network. A *congruence* is a change of variables
P that makes PᵀKP and PᵀΓP diagonal, so that each new variable can be solved for alone. Where no
single P does that at every node, the networks are solved together.

`network_solver` takes a `NetworkBlock`, and the *pencil* (K, Γ) if the user has stated the
parameters. Nothing in this package depends on the solid.
"""

from .darcy import Darcy
from .decoupling import Decoupling
from .paper_variant import without_storage
from .solver import NETWORK_CANDIDATES, NETWORK_CYCLE, network_solver
