"""The door for Firedrake: the only part of the solver that imports it or UFL."""

from ._discretisation import FiredrakeProblem, made_by_firedrake

__all__ = ["FiredrakeProblem", "made_by_firedrake"]
