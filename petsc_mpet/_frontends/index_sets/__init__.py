"""The front end for programs without UFL.

Takes the index sets that the user gave to `set_fields`, and gives a `FrontEnd` from them.
"""

from .problem import IndexSets, has_index_sets, set_fields
