# Shell functions that read environment.yml with sed, as no YAML parser is installed yet.

environment_file=$(dirname "$(realpath "${BASH_SOURCE[0]}")")/../environment.yml

section() { sed -n "/^$1:/,/^[a-z]/p" "$environment_file"; }
conda_packages() { section dependencies | sed -n 's/^  - //p'; }

# Export the variables that `conda activate` would set, except for PATH.
enter_conda_environment() {
    local name value
    while read -r name value; do
        export "${name%:}=$value"
    done < <(section variables | grep '^  [A-Z]')
    # Otherwise Firedrake would cache its kernels in another virtual environment, and Python would
    # see the packages in the user's home folder.
    unset VIRTUAL_ENV
    export PYTHONNOUSERSITE=1
}
