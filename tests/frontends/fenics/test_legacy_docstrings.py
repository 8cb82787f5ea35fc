"""Run the examples in the public docstrings that need legacy FEniCS."""

# Imported before doctest captures the output, so that the form compiler's log is not part of it.
import dolfin  # noqa: F401
from checks import docstring_results

import petsc_mpet


def test_the_examples_of_solve_run():
    results = docstring_results(petsc_mpet.solve)
    assert results.attempted and not results.failed
