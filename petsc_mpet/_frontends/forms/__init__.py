"""The analysis of a bilinear form, in UFL alone.

Takes the form and its spaces. Gives the role of each field.
"""

from .roles import Roles, Structure, find_roles

__all__ = ["Roles", "Structure", "find_roles"]
