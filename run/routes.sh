# shellcheck shell=bash
# The four ways in which run/setup gets MPI and PETSc. Each leaves $venv with a Python that imports NumPy, mpi4py and
# petsc4py with no variable set, and with the matching launcher as bin/mpiexec.

python=${LAMBERT_PYTHON:-python3}
[[ ! -x $venv/bin/pip ]] || python=$venv/bin/python

debian_packages=(
    gcc git libc6-dev libopenblas0-pthread openmpi-bin procps python3-dev python3-venv python3-numpy python3-mpi4py
    python3-petsc4py python3-petsc4py-real python3-h5py-mpi
)

has() { command -v "$1" >/dev/null; }
is_recent() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; }
has_mpicc() { "${MPICC:-mpicc}" -E -x c - <<<'#include <mpi.h>' &>/dev/null; }
venv_has() { "$venv/bin/python" -c "import $1" 2>/dev/null; }

# Usage: make_venv PYTHON [OPTION...]
make_venv() {
    is_recent "$1" || fail "$1 is not Python 3.11 or later: set LAMBERT_PYTHON to one that is"
    has "${CC:-cc}" || fail "the kernels need a C compiler: install one, or name it in CC"
    [[ -x $venv/bin/pip && -x $venv/bin/python ]] || logged "$1" -m venv "${@:2}" "$venv"
    echo "$route" >"$venv/stamps/route"
}

# Make standard input a .pth file of the environment, which adds folders to its import path.
extend_path() {
    cat >"$("$venv/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')/lambert_stack.pth"
}

# The mpiexec installed beside the MPI library that mpi4py loads, or else the one on the path.
matching_launcher() {
    "$venv/bin/python" - <<'PYTHON'
import re, shutil
import mpi4py

mpi4py.rc(initialize=False)
from mpi4py import MPI

prefix = re.search(r"(/.*)/lib(64)?/libmpi\.so", open("/proc/self/maps").read())
print(prefix and shutil.which("mpiexec", path=f"{prefix[1]}/bin") or shutil.which("mpiexec") or "")
PYTHON
}

# A script and not a link, because launchers look for their helpers beside the path that they were called by.
remember_launcher() {
    [[ -n $1 && ! -e $venv/bin/mpiexec ]] || return 0
    printf '#!/usr/bin/env bash\nexec %q "$@"\n' "$1" >"$venv/bin/mpiexec"
    chmod +x "$venv/bin/mpiexec"
}

# The Cython and setuptools that build the last petsc4py of the series 3.$1, which declares no upper limits itself.
# 3.18 and 3.19 were written for Cython 0.29, and 3.20 to 3.22 call a method that Cython 3.1 dropped. All before 3.24
# pass an argument that setuptools 81 dropped. Cython 3.3 is the newest that has been tried.
build_tools() {
    case $1 in
        18 | 19) echo "cython>=0.29.36,<3" "setuptools>=74.1,<81" ;;
        20 | 21 | 22) echo "cython>=3,<3.1" "setuptools>=74.1,<81" ;;
        23) echo "cython>=3,<3.4" "setuptools>=74.1,<81" ;;
        24 | 25 | 26) echo "cython>=3,<3.4" "setuptools>=74.1" ;;
        *) echo "cython>=3" "setuptools>=74.1" ;;
    esac
}

# Build petsc4py for the PETSc in the folder $1. Without isolation, it is built for the NumPy that it will run with.
build_bindings() {
    local minor tools
    minor=$(awk '$1 == "#define" && $2 == "PETSC_VERSION_MINOR" { print $3 }' "$1/include/petscversion.h")
    ((minor >= 18)) || fail "the PETSc in $1 is 3.$minor: set PETSC_DIR to one that is 3.18 or later"
    ((minor > 18)) || venv_has imp ||
        fail "petsc4py 3.18 needs Python 3.11: delete $venv, and set LAMBERT_PYTHON to that or use a later PETSc"
    read -ra tools <<<"$(build_tools "$minor")"
    pip_install "${tools[@]}" wheel numpy
    pip_install --no-build-isolation --no-deps --no-cache-dir "petsc4py==3.$minor.*"
}

build_mpi4py() {
    ! venv_has mpi4py || return 0
    say "building mpi4py with ${MPICC:-mpicc}"
    pip_install --no-cache-dir --no-binary mpi4py mpi4py
}

# 1. An MPI and a PETSc that are already there.

# The lines of a .pth file for the compiled stack that $python finds, helped by PETSC_DIR. Fails without petsc4py.
existing_stack() {
    "$python" - 2>/dev/null <<'PYTHON'
import importlib.util, os, re, sys

if prefix := os.environ.get("PETSC_DIR"):
    sys.path += [os.path.join(prefix, os.environ.get("PETSC_ARCH", ""), "lib"), os.path.join(prefix, "lib")]
    sys.path += [os.path.join(prefix, "lib/python3/dist-packages")]
import petsc4py.lib

petsc4py.lib.ImportPETSc()
specs = filter(None, map(importlib.util.find_spec, ["petsc4py", "mpi4py", "h5py", "numpy"]))
print(*dict.fromkeys(os.path.dirname(os.path.dirname(spec.origin)) for spec in specs), sep="\n")
# A wheel of mpi4py picks its MPI as it loads, and must pick the one that PETSc has.
if library := re.search(r"/.*/libmpi\.so.*", open("/proc/self/maps").read()):
    print(f"import os; os.environ.setdefault('MPI4PY_LIBMPI', {library[0]!r})")
PYTHON
}

has_existing() {
    is_recent "$python" || return 1
    existing_stack >/dev/null || { [[ -f ${PETSC_DIR:-}/include/petscversion.h ]] && has_mpicc; }
}

use_existing() {
    local lines
    make_venv "$python" --system-site-packages
    if lines=$(existing_stack); then
        say "using the petsc4py in ${lines%%$'\n'*}"
        extend_path <<<"$lines"
    else
        say "building petsc4py for the PETSc in $PETSC_DIR, which takes about 5 minutes"
        build_bindings "$PETSC_DIR"
    fi
    build_mpi4py
    remember_launcher "$(matching_launcher)"
}

# 2. Debian's packages.

debian_is_installed() {
    [[ $(dpkg-query --show --showformat '${db:Status-Status}\n' "${debian_packages[@]}" 2>&1 | sort -u) == installed ]]
}

has_debian() {
    has apt-get || return 1
    [[ ! -x /usr/bin/python3 ]] || is_recent /usr/bin/python3 || return 1
    debian_is_installed || ((EUID == 0)) || sudo --non-interactive true 2>/dev/null ||
        { [[ ${LAMBERT_ROUTE:-} == debian ]] && has sudo; }
}

use_debian() {
    local apt=(env DEBIAN_FRONTEND=noninteractive apt-get -o DPkg::Lock::Timeout=300)
    [[ ! -x $venv/bin/pip || -f $venv/stamps/route ]] ||
        fail "$venv is an environment without petsc4py: delete it, or set LAMBERT_VENV to a new folder"
    ((EUID == 0)) || apt=(sudo "${apt[@]}")
    if ! debian_is_installed; then
        say "installing Debian's Open MPI, PETSc and HDF5 with apt-get, which takes about a minute"
        "${apt[@]}" update >>"$log" 2>&1 || say "apt-get update failed, so using the package lists as they are"
        logged "${apt[@]}" install --yes --no-upgrade --no-install-recommends "${debian_packages[@]}"
    fi
    say "using Debian's MPI and PETSc"
    make_venv /usr/bin/python3 --system-site-packages
    # Without PETSc's development package, nothing points Python at petsc4py.
    printf '%s\n' /usr/lib/petscdir/petsc*/*-real/lib/python3/dist-packages | sort --version-sort | tail -n 1 |
        extend_path
    remember_launcher "$(command -v /usr/bin/mpiexec.openmpi || echo /usr/bin/mpiexec)"
}

# 3. conda-forge's packages, in a conda environment inside $venv.

conda_program() { type -P micromamba || type -P mamba || type -P "${CONDA_EXE:-conda}"; }
has_conda() { conda_program >/dev/null; }

# The packages go on the command line, as conda takes no others beside an environment file.
use_conda() {
    local prefix=$venv/conda listed chosen
    [[ ! -x $venv/bin/pip || -f $venv/stamps/route ]] ||
        fail "$venv is an environment of its own: delete it, or set LAMBERT_VENV to a new folder"
    mapfile -t listed < <(sed -n '/^dependencies:/,$ s/^ *- //p' "$root/run/environment.yml")
    read -ra chosen <<<"${LAMBERT_CONDA_PACKAGES:-}"
    say "installing conda-forge's MPI, PETSc and HDF5 with $(conda_program), which takes a few minutes"
    rm -rf "$prefix" # A set-up that was cut short leaves part of one.
    logged "$(conda_program)" create --yes --prefix "$prefix" --override-channels --channel conda-forge \
        "${listed[@]}" "${chosen[@]}"
    make_venv "$prefix/bin/python" --system-site-packages
    remember_launcher "$prefix/bin/mpiexec"
}

# 4. A build from PyPI, on the machine's MPI if it has a compiler wrapper, and otherwise on MPICH's wheel.

use_pypi() {
    has make || fail "building PETSc needs make"
    make_venv "$python"
    say "building PETSc and petsc4py from PyPI, which takes about 15 minutes, once; the log is $log"
    pip_install --upgrade pip "setuptools>=74.1" wheel numpy patchelf
    if has_mpicc && ! [[ -x $venv/bin/mpicc ]]; then
        build_mpi4py
        remember_launcher "$(matching_launcher)"
    else
        pip_install mpich mpi4py
    fi
    # PETSc leaves MPI out, without a word, unless mpicc is on the path. A cached build would be for another MPI.
    local -x PATH=$venv/bin:$PATH
    local -x PETSC_CONFIGURE_OPTIONS="--with-fc=0 --with-cxx=0 ${PETSC_CONFIGURE_OPTIONS:-}"
    unset PETSC_DIR PETSC_ARCH
    pip_install --no-build-isolation --no-cache-dir petsc
    build_bindings "$("$venv/bin/python" -c 'import petsc; print(petsc.get_petsc_dir())')"
}
