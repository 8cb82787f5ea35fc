from firedrake.petsc import PETSc

# PETSc took pytest's arguments for its own, and would report them as unused.
PETSc.Options().clear()
