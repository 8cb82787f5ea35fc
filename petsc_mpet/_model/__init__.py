"""The model's parameters and its dense algebra, on numpy and scipy alone.

Takes what the user has stated. Gives checked numbers, their J×J pencil, and its congruence P.
"""

from .congruence import congruence
from .parameters import (
    MAX_NETWORKS,
    NAMES,
    SYMBOLS,
    Model,
    Parameters,
    Pencil,
    check_values,
    option_name,
)
from .recommended import solver_parameters
from .values import numbers, refusal
