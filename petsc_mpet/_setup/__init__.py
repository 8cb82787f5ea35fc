"""Keeping a preconditioner up to date with its operator and its options.

A `SetUp` is an immutable value. Before each solve, `change.py` measures how the problem differs
from it, `_policy.decide` says how much to rebuild, and `building.py` makes the next `SetUp`.
A `Slot` holds the present one, and runs these three steps.
"""

from .change import softening
from .set_up import Request, SetUp
from .slot import Slot
