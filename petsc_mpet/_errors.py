"""What petsc_mpet raises and warns with."""


class MPETError(ValueError):
    """Input that the preconditioner cannot serve. The message names the cause and a remedy."""


class MPETWarning(UserWarning):
    """Stated parameters contradict the operator."""
