"""The user's matrix in the paper's terms.

Takes a matrix and its `Fields`. Gives its `Blocks` in the symmetric scaling, a `Fingerprint` that
tells what has changed, and the types in which the steps of the method talk to each other.
"""

from .blocks import Blocks
from .compact import for_products, without_zeros
from .fields import Compliance, Fields, FrontEnd
from .fingerprint import Fingerprint
from .layout import Layout, layout_of
from .network_block import NetworkBlock

__all__ = [
    "Blocks",
    "Compliance",
    "Fields",
    "Fingerprint",
    "FrontEnd",
    "Layout",
    "NetworkBlock",
    "for_products",
    "layout_of",
    "without_zeros",
]
