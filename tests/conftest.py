from firedrake.petsc import PETSc

# PETSc took pytest's arguments for its own, and would report them as unused.
for name in PETSc.Options().getAll():
    del PETSc.Options()[name]
