# Reading environment.yml, for machines that have no YAML parser yet.

environment_file=$(dirname "$(realpath "${BASH_SOURCE[0]}")")/../environment.yml

section() { sed -n "/^$1:/,/^[a-z]/p" "$environment_file"; }
conda_packages() { section dependencies | sed -n 's/^  - //p'; }

# All that `conda activate` would do beside setting PATH.
enter_conda_environment() {
    local name value
    while read -r name value; do
        export "${name%:}=$value"
    done < <(section variables | grep '^  [A-Z]')
    # Firedrake compiles into the VIRTUAL_ENV's cache, and pip would add to the user's packages.
    unset VIRTUAL_ENV
    export PYTHONNOUSERSITE=1
}
