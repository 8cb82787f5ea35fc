"""Check in Firedrake the iteration counts in `fenics/cases.py`, which the FEniCS tests use."""

import firedrake as fd
import pytest
from frontends.fenics.cases import CASES, forms
from helpers import checked_iterations

from petsc_mpet import gallery


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_counts(name):
    case, n = CASES[name], CASES[name].cells
    cube = case.dimension == 3
    kind = {"quadrilateral": True} if case.quadrilaterals else {"diagonal": "right"}
    mesh = fd.UnitCubeMesh(n, n, n) if cube else fd.UnitSquareMesh(n, n, **kind)
    W = fd.MixedFunctionSpace(
        [
            (fd.VectorFunctionSpace if x == "u" else fd.FunctionSpace)(mesh, *element)
            for x, *element in case.fields
        ]
    )
    trials, tests = (
        dict(zip(case.names, x(W), strict=True)) for x in (fd.TrialFunctions, fd.TestFunctions)
    )
    a, L = forms(case, trials, tests, fd.SpatialCoordinate(mesh), fd.Constant)
    held = {"u": (0, 1)} | dict.fromkeys(case.drained, (0.1, 2))
    bcs = [fd.DirichletBC(W.sub(i), *held[x]) for i, x in enumerate(case.names) if x in held]
    count = checked_iterations(gallery.Problem(a, L, fd.Function(W), fd.Function(W), None, bcs))
    # The recorded count is the largest on any partition, so it may be a little above this one.
    assert 0.8 * case.firedrake <= count <= case.firedrake
