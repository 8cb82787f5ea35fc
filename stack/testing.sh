# Shell functions for test-fenics and test-dolfinx, which run tests in a clean temporary folder.

root=$(dirname "$(dirname "$(realpath "${BASH_SOURCE[0]}")")")
tests=$root/tests/frontends/fenics

say() { printf 'petsc_mpet: [%d:%02d] %s\n' $((SECONDS / 60)) $((SECONDS % 60)) "$*" >&2; }

# Set PATH to the argument, and move to a temporary folder with the package's sources in ./source.
enter_clean_folder() {
    # Another environment's PETSc, MPI or compilers would break this one's.
    export PATH=$1 PYTHONNOUSERSITE=1
    unset PYTHONPATH PETSC_DIR PETSC_ARCH VIRTUAL_ENV CONDA_PREFIX PKG_CONFIG_PATH LD_LIBRARY_PATH
    unset CC CXX CFLAGS CXXFLAGS CPPFLAGS LDFLAGS OMPI_CC OMPI_CXX
    export OMP_NUM_THREADS=1 OMPI_MCA_mpi_yield_when_idle=1
    # Allow more ranks than cores, in Open MPI 4 and 5.
    export OMPI_MCA_rmaps_base_oversubscribe=1
    export PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
    export OMPI_MCA_btl=^tcp # All ranks are on this machine.
    export SCOTCH_PTHREAD_NUMBER=1 # With threads, Scotch partitions differently in every run.
    ((EUID != 0)) || export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1

    work=$(mktemp --directory)
    trap 'rm -rf "$work"' EXIT
    cd "$work"
    # On the tests' small meshes, optimising a form takes longer than running it. DOLFINx reads its
    # compiler flags from this file, and release 0.5 uses the second file name.
    echo '{"cffi_extra_compile_args": ["-O0"]}' |
        tee dolfinx_jit_options.json >dolfinx_jit_parameters.json
    # pip builds in the folder that it is given, so it gets a copy.
    mkdir source
    cp -r "$root"/{petsc_mpet,setup.py,setup.cfg,pyproject.toml,README.md,LICENSE} source
}

# usage: run_tests RANKS NAME [PYTEST_ARGUMENT...], for the files test_NAME*.py.
run_tests() {
    local ranks=$1 name=$2 status=0
    shift 2
    say "test_$name*.py on $ranks rank(s)"
    timeout 900 mpiexec -n "$ranks" python -m pytest --quiet --color=no -p no:cacheprovider \
        --show-capture=no --confcutdir "$tests" "$tests/test_$name"*.py "$@" || status=$?
    ((status == 0 || status == 5)) # 5 means that the arguments have selected none of these tests.
}

run_demo() {
    say "demos/$1 on 2 ranks"
    timeout 900 mpiexec -n 2 python "$root/demos/$1"
}

run_guide() {
    say "docs/how-to/$1 on 2 ranks"
    timeout 900 mpiexec -n 2 python "$root/stack/run_page.py" "$root/docs/how-to/$1"
}
