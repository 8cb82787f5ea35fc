"""The preconditioner for poroelasticity, made of general solvers. Start at `composition.py`.

Each block's solver is a class whose constructor does what depends on the spaces and the Dirichlet
rows alone, and whose `update` takes the entries and returns an `Operator`. `monolithic` is for any
other system, and `choice.py` decides between the two.
"""

from .choice import Resort, method_for
from .condensation import renumbering_for
from .forms import FLEXIBLE_METHODS, form_for
from .lagging import MAX_DRIFT, Counts, fluid_drift, solid_drift
from .method import Method
from .monolithic import Monolithic
