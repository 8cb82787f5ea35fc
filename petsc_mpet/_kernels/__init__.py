"""The C kernels that dominate the time of a set-up and a solve, and their Python wrappers.

The kernels include sparse products, Gauss–Seidel sweeps, an incomplete factorization and copies of
submatrices. They work on one rank's numpy arrays, and use neither PETSc nor MPI. The C functions
trust their arguments, so the wrappers check the types and sizes of the arrays.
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
