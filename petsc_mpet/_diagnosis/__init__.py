"""Telling the user what is wrong with a problem, or why its solve was slow.

Takes the operator with its fields, and what the set-up has measured. Gives sentences that name the
cause and the field, or raises them as an `MPETError`. All but `Summary` is collective.
"""

from .entries import check_finite, check_rows, not_finite
from .motions import free_rigid_motions
from .options import unread_options
from .signs import check_signs, wrong_sign
from .slowness import SLOW_SOLVE, likely_cause
from .summary import Summary
