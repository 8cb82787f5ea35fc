"""The solid's stiffness and its coupling to the pressures, cell by cell, read from the form.

Under a unit strain along x, the momentum equation's integrand is 2μ, or λ + 2μ where there is
no total pressure. Under a unit pressure it is that pressure's coefficient. Both carry the
equation's own scaling, which is what the Schur complement needs.
"""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray
from ufl.algorithms import expand_derivatives

_CACHE_KEY = "petsc_mpet_moduli"


def cell_moduli(
    form: ufl.Form, mesh: Any, solid: int, loads: tuple[int, ...]
) -> tuple[Any, NDArray]:
    """Return the DG0 space and, for each cell, the stiffness and then the loads' coefficients.

    `solid` and `loads` number components of the mixed space; `solid` is the first of u's.
    """
    key = _CACHE_KEY, solid, loads
    if key not in form._cache:  # Where Firedrake keeps the form's kernels, and for as long.
        form._cache[key] = _moduli_form(form, mesh, solid, loads)
    integrals = fd.assemble(form._cache[key]).dat.data_ro
    return fd.FunctionSpace(mesh, "DG", 0), integrals[:, 1:] / integrals[:, :1]


def _moduli_form(form: ufl.Form, mesh: Any, solid: int, loads: tuple[int, ...]) -> ufl.Form:
    test, trial = form.arguments()
    cells = expand_derivatives(ufl.Form(form.integrals_by_type("cell")))
    volume, stiffness, *couplings = fd.TestFunction(
        fd.VectorFunctionSpace(mesh, "DG", 0, dim=2 + len(loads))
    )
    integrals = list((volume * fd.dx(mesh)).integrals())
    for integral in cells.integrals():
        strained = _substitute(integral.integrand(), test, slope=solid)
        shifted = _substitute(integral.integrand(), test, value=solid)
        integrand = stiffness * _substitute(strained, trial, slope=solid)
        for coupling, load in zip(couplings, loads, strict=True):
            # The term is either p div v or, integrated by parts, −∇p · v.
            by_parts = _substitute(shifted, trial, slope=load)
            integrand += coupling * (_substitute(strained, trial, value=load) - by_parts)
        if not isinstance(integrand, ufl.classes.Zero):
            metadata = {"quadrature_degree": 2} | integral.metadata()
            integrals.append(integral.reconstruct(integrand, metadata=metadata))
    return ufl.Form(integrals)


def _substitute(
    integrand: Any, argument: Any, value: int | None = None, slope: int | None = None
) -> Any:
    """Give one component of the argument a unit value or a unit x-derivative, and all else zero."""
    gradient = ufl.grad(argument)
    values, slopes = np.zeros(argument.ufl_shape), np.zeros(gradient.ufl_shape)
    if value is not None:
        values[value] = 1
    if slope is not None:
        slopes[slope, 0] = 1
    hessian = ufl.grad(gradient)
    replacements = {
        argument: ufl.as_tensor(values.tolist()),
        gradient: ufl.as_tensor(slopes.tolist()),
        hessian: ufl.zero(*hessian.ufl_shape),
    }
    return ufl.replace(integrand, replacements)
