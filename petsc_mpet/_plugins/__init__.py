"""The classes that PETSc calls, and what they need to know of a KSP's solve."""

from .ksp import MPETKSP
from .pc import MPETPC
from .summary import summary
