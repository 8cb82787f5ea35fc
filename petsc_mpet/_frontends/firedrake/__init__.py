"""Firedrake's front end.

Takes a PC inside a Firedrake solver, and gives a `FrontEnd` from its spaces and its form.
"""

from .problem import FiredrakeProblem, made_by_firedrake, space_and_kind
from .versions import has_firedrakes_default
