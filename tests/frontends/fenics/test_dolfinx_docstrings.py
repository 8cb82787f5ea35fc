"""Run the examples in the public docstrings that need DOLFINx."""

import dolfinx
import pytest
from checks import docstring_results

import petsc_mpet

RELEASE = tuple(map(int, dolfinx.__version__.split(".")[:2]))


@pytest.mark.skipif(RELEASE < (0, 10), reason="The examples are written for DOLFINx 0.10 or later.")
@pytest.mark.parametrize("name", ["configure", "set_form"])
def test_the_examples_of_a_docstring_run(name):
    results = docstring_results(getattr(petsc_mpet, name))
    assert results.attempted and not results.failed
