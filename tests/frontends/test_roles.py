"""`find_roles`, which assigns each field's role from the terms of a form, without assembly."""

from dataclasses import replace

import firedrake as fd
import pytest
from firedrake import div, dx, grad, inner, sym

from petsc_mpet import MPETError
from petsc_mpet._frontends.forms import Piece, Space, Structure
from petsc_mpet._frontends.forms.roles import find_roles
from petsc_mpet._options import read_options

ELEMENTS = {"u": ("CG", 2), "z": ("RT", 1), "r": ("R", 0), "c": ("DG", 0)}
"""The element of a field, by the first letter of its name. All other fields are P1."""


def roles(names, form, **settings):
    """Return the roles of the fields `names` as text. `form` returns the integrand from them."""
    mesh = fd.UnitSquareMesh(1, 1)
    parts = [
        (fd.VectorFunctionSpace if x[0] == "u" else fd.FunctionSpace)(
            mesh, *ELEMENTS.get(x[0], ("CG", 1))
        )
        for x in names.split()
    ]
    W = fd.MixedFunctionSpace(parts)
    pairs = zip(fd.TrialFunctions(W), fd.TestFunctions(W), strict=True)
    a = form(**dict(zip(names.split(), pairs, strict=True))) * dx
    spaces = [Space(V.ufl_element(), tuple(V.value_shape), V.dim()) for V in parts]
    fields = [k for k, space in enumerate(spaces) for _ in range(space.components)]
    chosen = replace(read_options("no_such_prefix_", {}).settings, **settings)
    return str(find_roles(spaces, 2, Structure.of([Piece(a, (fields, fields))]), chosen))


# In the integrands below, each argument is the pair (trial function, test function) of a field.


def elastic(u):
    return inner(sym(grad(u[0])), sym(grad(u[1])))


def flowing(p):
    return inner(grad(p[0]), grad(p[1]))


def divergence(u, p):
    return p[0] * div(u[1]) + div(u[0]) * p[1]


def mass(p, q):
    return inner(p[0], q[1])


def two_fields(u, p):
    return elastic(u) + divergence(u, p) + flowing(p)


def total_pressure(u, t, p):
    stored = sum(mass(x, y) for x in (t, p) for y in (t, p))
    return elastic(u) + divergence(u, t) + stored + flowing(p)


def exchanging(p, q):
    return flowing(p) + flowing(q) + mass(p, p) - mass(p, q) - mass(q, p) + mass(q, q)


CASES = {
    "u p": (two_fields, "displacement 0; networks 1"),
    "p u": (two_fields, "displacement 1; networks 0"),
    "u t p": (total_pressure, "displacement 0; total pressure 1; networks 2"),
    "p u t": (total_pressure, "displacement 1; total pressure 2; networks 0"),
    "p q": (exchanging, "networks 0, 1"),
    "u z c": (
        lambda u, z, c: elastic(u) + divergence(u, c) + mass(z, z) + divergence(z, c),
        "displacement 0; networks 2; fluxes 1",
    ),
    "u p r": (
        lambda u, p, r: two_fields(u, p) + mass(p, r) + mass(r, p),
        "displacement 0; networks 1; multipliers 2",
    ),
    "u p e": (
        lambda u, p, e: (
            elastic(u) + p[0] * div(u[1]) + flowing(p) + mass(e, p) + mass(e, e) + div(u[0]) * e[1]
        ),
        "displacement 0; networks 1; local fields 2",
    ),
}


@pytest.mark.parametrize("names", CASES)
def test_the_roles_follow_from_the_terms(names):
    form, expected = CASES[names]
    assert roles(names, form) == expected


def test_two_solids_are_not_mpet():
    with pytest.raises(MPETError, match="fields 0, 1 are each a displacement"):
        roles("u u2 p", lambda u, u2, p: two_fields(u, p) + elastic(u2) + divergence(u2, p))


def test_options_name_the_roles():
    found = roles("u t p", total_pressure, network_fields=(2, 1))
    assert found == "displacement 0; networks 2, 1"
    with pytest.raises(MPETError, match="numbered 0 to 2"):
        roles("u t p", total_pressure, displacement_field=(3,))
