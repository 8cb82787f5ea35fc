# Shell functions for stack/build and stack/build-from-source: logging, progress messages, a lock,
# and build stages that can be resumed. Source this file with the environment's folder as argument.

stack=$(dirname "$(realpath "${BASH_SOURCE[0]}")")
prefix=$(realpath -m "${1:?usage: $0 PREFIX}")
log=$prefix/build.log

say() { echo "petsc_mpet: $*" >&2; }
elapsed() { printf '%d:%02d' $((SECONDS / 60)) $((SECONDS % 60)); }
is_debian_12() { grep -qsx 'VERSION_CODENAME=bookworm' /etc/os-release; }

# Cached wheels and isolated builds would link against another PETSc or MPI.
FROM_SOURCE=(--no-cache-dir --no-build-isolation)

# Wait for any other build in this folder, and exit if that build has completed the environment.
claim_prefix() {
    mkdir -p "$prefix/stamps"
    exec 9>"$prefix/lock"
    flock --nonblock 9 || { say "waiting for another build in $prefix"; flock 9; }
    [[ ! -e $prefix/complete ]] || exit 0
}

# Run a command with its output in the log and print a progress message every minute.
logged() {
    local title=$1 job waited=0
    shift
    say "[$(elapsed)] $title"
    ("$@") >>"$log" 2>&1 &
    job=$!
    while kill -0 $job 2>/dev/null; do
        sleep 1
        ((++waited % 60)) || say "[$(elapsed)] $title, still running"
    done
    wait $job || failed "$title"
}

failed() { give_up "$1"; }

give_up() {
    tail -n 20 "$log" >&2
    say "$1 failed; the whole log is $log"
    say "Run the same command again to resume from this stage."
    exit 1
}

# Call stage_NAME for each NAME given, unless the file PREFIX/stamps/NAME shows that it has finished.
# Then test the environment, and write PREFIX/complete, which tells ./run that it is ready.
run_stages() {
    local stage number=0
    export PATH=$prefix/bin:$PATH OMP_NUM_THREADS=1
    export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
    unset PYTHONPATH
    for stage; do
        ((++number))
        [[ ! -e $prefix/stamps/$stage ]] || continue
        logged "stage $number of $#: ${stage//_/ }" "stage_$stage"
        touch "$prefix/stamps/$stage"
    done
    logged "check: BoomerAMG on two ranks" mpiexec --oversubscribe -n 2 python "$stack/check.py"
    touch "$prefix/complete"
    say "[$(elapsed)] the environment is ready"
}

# Background jobs ignore Ctrl-C, so an interrupted build has to kill them itself.
stop_descendants() {
    local child
    for child in $(cat /proc/"$1"/task/*/children 2>/dev/null); do
        stop_descendants "$child"
        kill "$child" 2>/dev/null || true
    done
}
trap 'stop_descendants $$; say "interrupted; the same command resumes the build"; exit 130' INT TERM
