"""Solving until every field is right.

Takes a `System`, which is an operator with a preconditioner and the fields' `Layout`, and a `Tolerances`.
Gives a solution whose error is estimated field by field, or a reason for there being none. It
knows of no KSP.
"""

from .cache import Experience, Experiences
from .gmres import plain_gmres
from .iteration import Limits, Monitor, RestartedGMRES
from .system import Preconditioning, System
from .tolerances import NewtonStart, Tolerances

__all__ = [
    "NewtonStart",
    "Experience",
    "Experiences",
    "Tolerances",
    "RestartedGMRES",
    "Limits",
    "Monitor",
    "Preconditioning",
    "System",
    "plain_gmres",
]
