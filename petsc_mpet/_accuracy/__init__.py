"""Solving until every field is right.

Takes a `System`, which is an operator with a preconditioner and the fields' `Layout`, and a `Goal`.
Gives a solution whose error is estimated field by field, or a reason for there being none. It
knows of no KSP.
"""

from .experience import Experience, Experiences
from .gmres import plain_gmres
from .goal import Beginning, Goal
from .iteration import Iteration, Limits, Monitor
from .system import Preconditioning, System

__all__ = [
    "Beginning",
    "Experience",
    "Experiences",
    "Goal",
    "Iteration",
    "Limits",
    "Monitor",
    "Preconditioning",
    "System",
    "plain_gmres",
]
