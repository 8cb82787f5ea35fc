"""The loops that bound the time of a solve, in C.

Takes and gives one rank's numpy arrays, and knows neither PETSc nor MPI.
"""

from .blocks import Entries
from .coupling import CouplingBSR
from .exponents import LabelledPart, largest_ratios, levels_of
from .extraction import Nest, nonzeros
from .incomplete import Dropping, IncompleteFactor
from .library import load_kernels
from .mirror import Pairs, mirror
from .nodal import NodalBSR
from .triangle import GaussSeidel, SymmetricBSR
from .vectors import put, squares_of_sums, subtract_and_dot, take
