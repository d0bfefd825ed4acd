# shellcheck shell=bash
# Shared by the scripts beside it, which set $root to the checkout first.

venv=${LAMBERT_VENV:-$root/.venv}
[[ $venv == /* ]] || venv=$PWD/$venv

# pytest's options for a whole run. A worker that has finished takes tests from another, so that all end together.
on_all_cores=(--numprocesses auto --maxprocesses 8 --dist worksteal)

fail() {
    echo "lambert-hpc: error: $*" >&2
    exit 2
}

# Whether the step named $1 was done for this checkout, and since the other arguments last changed.
is_current() {
    local stamp=$venv/stamps/$1 checkout file
    shift
    [[ -f $stamp && -x $venv/bin/python ]] && read -r checkout <"$stamp" && [[ $checkout == "$root" ]] || return 1
    for file; do
        [[ ! $file -nt $stamp ]] || return 1
    done
}

has_packages() { is_current "$1" "$root/pyproject.toml"; }
has_kernels() { is_current kernels "$root/pyproject.toml" "$root"/lambert_hpc/kernels/{*.[ch],build.py} && is_built; }

is_built() {
    local libraries=("$root"/lambert_hpc/kernels/_native.*.so)
    [[ -f ${libraries[0]} ]]
}

# Where Python is told not to cache bytecode, every start would otherwise compile each edited module again.
cache_bytecode() { "$venv/bin/python" -m compileall -q "$root/lambert_hpc" || true; }

# Call run/setup for the extra named $1, unless all is in place. That test starts no process.
set_up() {
    { has_packages "$1" && has_kernels; } || "$root/run/setup" "$1" >&2 || exit 2
}
