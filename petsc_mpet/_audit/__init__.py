"""Check the model parameters that the user has stated against the assembled operator.

`measurement` recovers the coefficients from the operator's blocks, and `comparison` compares them
with the stated values. A mismatch, such as a wrong unit or a forgotten time step, gives a warning
that names the parameter.
"""

from .comparison import audit
