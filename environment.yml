# The environment that ./run makes. To make it with conda yourself:
#
#     conda env create --file environment.yml && conda activate petsc-mpet
#     export PETSC_MPET_ENV=$CONDA_PREFIX
#
# conda-forge has no Firedrake, so the first ./run then compiles it into that environment.
name: petsc-mpet
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.13
  # This PETSc includes hypre, MUMPS, PT-Scotch and a parallel HDF5. Its release has to match the
  # release of Firedrake below.
  - petsc 3.26.* real*
  - petsc4py=3.26
  - hypre=3.2
  - openmpi=5
  - mpi4py
  - numpy
  - scipy
  # From version 2 on, these compilers work without `conda activate`.
  - c-compiler=2
  - cxx-compiler=2
  - fortran-compiler=2
  # To build Firedrake, h5py and libsupermesh.
  - cmake
  - cython
  - ninja
  - pip
  - pkg-config
  - pkgconfig
  - pybind11
  - setuptools
  - wheel
variables:
  PETSC_MPET_FIREDRAKE: firedrake==2026.10.0 islpy<2026.2
  # PyOP2 chooses its flags by the compiler's name.
  OMPI_CC: gcc
  OMPI_CXX: g++
