"""Stated parameters, held against those measured in the operator.

Takes the `Model` and the `Blocks`. Gives a warning that names the parameter that is off.
"""

from .comparison import audit
