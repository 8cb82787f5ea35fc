"""Building the preconditioner's solvers, and updating them when the matrix or the options change.

A `SetUp` is an immutable value with all the solvers of one PC, and a `Slot` holds the present
`SetUp`. Before each solve, `Slot.update` takes three steps:

1. `change.survey` measures how the problem differs from the one that the set-up was made for.
2. `_policy.decide` decides how much to rebuild.
3. The functions in `building.py` make the next `SetUp`.
"""

from .change import softening_factor
from .set_up import Request, SetUp
from .slot import Slot
