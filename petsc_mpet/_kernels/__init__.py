"""The loops that bound the time of a solve, in C.

Takes and gives one rank's numpy arrays, and knows neither PETSc nor MPI.
"""

from .aggregates import aggregates
from .blocks import Entries
from .coupling import CouplingBSR
from .exponents import LabelledPart, largest_ratios, levels_of
from .extraction import Nest, nonzeros
from .incomplete import Dropping, IncompleteFactor
from .library import load_kernels
from .mirror import Pairs, mirror
from .nodal import NodalDiagonal, NodalGaussSeidel
from .products import sparse_product
from .triangle import GaussSeidel, SymmetricBSR
from .vectors import put, squares_of_sums, subtract_and_dot, take
