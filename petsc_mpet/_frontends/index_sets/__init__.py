"""The front end for petsc4py programs that have a matrix but no UFL form.

`set_fields` stores the user's index sets on the PC. At the set-up, `IndexSets` checks them and
turns them into a description of the fields.
"""

from .problem import IndexSets, has_index_sets, set_fields
