"""Messages that tell the user what is wrong with a problem, or why its solve was slow.

The functions examine the operator, its fields, and the measurements of the preconditioner's set-up.
They return a sentence that names the cause and the field, or raise it as an `MPETError`. All of
them are collective. `Summary`, the text of `-pc_mpet_summary`, needs no communication.
"""

from .entries import check_finite, check_rows, not_finite
from .motions import free_rigid_motions
from .options import unread_options
from .signs import check_signs, wrong_sign
from .slowness import SLOW_SOLVE, likely_cause
from .summary import Summary
