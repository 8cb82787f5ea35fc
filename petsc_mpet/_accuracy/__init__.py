"""Solving until every field is right.

Takes the KSP that calls the PC, the PC's action and the fields' `Layout`. Gives that KSP a
solution whose error is estimated field by field, or a reason for there being none.
"""

from .refinement import Experience
from .takeover import Takeover, why_petsc_decides

__all__ = ["Experience", "Takeover", "why_petsc_decides"]
