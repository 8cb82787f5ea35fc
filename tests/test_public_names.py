"""The released names, signatures and options still exist. Additions to them are allowed."""

import inspect
import re
from operator import attrgetter

import pytest
from helpers import ROOT

import petsc_mpet
import petsc_mpet.gallery
from petsc_mpet._options import KNOWN

SIGNATURES = """
MPETKSP()
MPETPC()
configure(solver, a, w=None, **keywords)
set_form(pc, a)
Parameters(*, mu=None, lmbda=None, youngs_modulus=None, poisson_ratio=None, alpha=None,
    storage=None, conductivity=None, exchange=None, dt=None)
congruence(K, Gamma)
set_fields(pc, *, networks, displacement=None, total_pressure=None, mass=None, coordinates=None,
    prolongation=None, parameters=None, fluxes=(), velocity=None, fluid_pressure=None)
solve(equation, w, bcs=None, J=None, *method, form=None, solver_parameters=None,
    form_compiler_parameters=None, **others)
solver_parameters(*, rtol=1e-08, **parameters)
summary(solver)
gallery.Problem(a, L, solution, previous, parameters, bcs=<factory>, time=<factory>)
gallery.brain(mesh, *, skull=1, ventricles=2, exchange=1e-06)
gallery.cardiac(n=16, *, conductivity=(1, 2, 10), exchange=(0.02, 0, 0.05), comm=...)
gallery.footing(n=8, *, exchange=1e-06, comm=..., **changes)
gallery.head(mesh=None, *, fluid=101, tissue=102, outlet=11, wall=12, interface=13, **changes)
gallery.heart(mesh=3, *, base=1, cavity=2)
gallery.reservoir(refinement=4, *, dip=10, comm=...)
gallery.well(n=8, *, exchange=1e-14, comm=...)
gallery.mpet_problem(mesh, networks, parameters, degree=2)
gallery.mpt(mesh, conductivity, exchange)
gallery.mpt_problem(mesh, networks, parameters, degree=1)
gallery.perfusion(n=12, *, comm=...)
gallery.shell_mesh(refinement=2, layers=None, comm=...)
gallery.square(n=16, *, K2=1, exchange=1, lmbda=1, storage=1, clamped=(1, 2), comm=...)
gallery.Problem.solver(self, solver_parameters, constant_jacobian=False, **keywords)
gallery.Problem.advance(self)
"""
OPTIONS = """
mu lambda youngs_modulus poisson_ratio alpha storage conductivity exchange dt type
network_solver eliminate omit_storage displacement_field total_pressure_field network_fields
monitor history long_waves max_factor_size summary
"""
PREFIXES = """
displacement displacement_coarse displacement_coarse_motions total_pressure network network_0
network_hierarchy discontinuous long_waves long_waves_coarse directions flux monolithic_coarse
"""
EVENTS = "SetUp SetUpSolid SetUpFluid Apply Displacement Pressures"


@pytest.mark.parametrize(
    "released", re.split(r"\n(?=\S)", SIGNATURES.strip()), ids=lambda x: x.split("(")[0]
)
def test_signatures(released):
    name, arguments = released.removesuffix(")").split("(", 1)
    old = inspect.signature(
        eval(f"lambda {' '.join(arguments.replace('<factory>', '...').split())}: 0")
    ).parameters
    new = inspect.signature(attrgetter(name)(petsc_mpet)).parameters
    positional = [x for x in old if old[x].kind == old[x].POSITIONAL_OR_KEYWORD]
    assert list(new)[: len(positional)] == positional
    for argument in old.values():
        assert new[argument.name].kind == argument.kind
        assert argument.default in (..., new[argument.name].default)
    assert all(new[x].default is not new[x].empty for x in new.keys() - old.keys())


def test_every_public_name_is_listed_here():
    listed = set(re.findall(r"^([\w.]+)\(", SIGNATURES, re.MULTILINE)) | {
        "MPETError",
        "MPETWarning",
    }
    assert {*petsc_mpet.__all__, *(f"gallery.{x}" for x in petsc_mpet.gallery.__all__)} <= listed


def test_options():
    assert {f"pc_mpet_{name}" for name in OPTIONS.split()} == set(KNOWN)


def test_prefixes_and_events():
    # test_docs.py compares this page with the code.
    manual = (ROOT / "docs/reference/options.md").read_text()
    assert all(f"`mpet_{name}_`" in manual for name in PREFIXES.split())
    assert all(f"`MPET{name}`" in manual for name in EVENTS.split())


def test_errors_and_results():
    assert issubclass(petsc_mpet.MPETError, ValueError)
    assert issubclass(petsc_mpet.MPETWarning, UserWarning)
    assert petsc_mpet.congruence([1], [1])._fields == ("P", "K", "Gamma")
