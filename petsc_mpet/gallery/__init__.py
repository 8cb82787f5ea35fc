"""Model problems in Firedrake, shared by the demos, the tests and the benchmarks."""

from ._brain import brain, shell_mesh
from ._cases import cardiac, footing, mpt, square
from ._head import head
from ._heart import heart
from ._perfusion import perfusion
from ._problem import Problem, mpet_problem, mpt_problem
from ._reservoir import reservoir
from ._well import well

__all__ = [
    "Problem",
    "brain",
    "cardiac",
    "footing",
    "head",
    "heart",
    "mpet_problem",
    "mpt",
    "mpt_problem",
    "perfusion",
    "reservoir",
    "shell_mesh",
    "square",
    "well",
]
