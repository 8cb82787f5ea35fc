"""The loops that bound the time of a solve, in C.

Takes and gives one rank's numpy arrays, and knows neither PETSc nor MPI.
"""

from .triangle import Entries, GaussSeidel, Triangle
from .vectors import put, subtract_and_dot, take

__all__ = ["Entries", "GaussSeidel", "Triangle", "put", "subtract_and_dot", "take"]
