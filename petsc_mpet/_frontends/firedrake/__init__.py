"""The front end for Firedrake.

A PC within a Firedrake solver can reach the function space and the forms through its DM, or through
a matrix-free operator. So the user does not have to describe the fields. Importing this package
imports Firedrake.
"""

from .problem import FiredrakeProblem, made_by_firedrake, space_and_kind
from .versions import has_firedrakes_default
