#!/usr/bin/env bash
# Build the virtual environment $VENV (default .venv) with nlframe and PETSc. With the argument "dev", add the test tools.
#
# petsc4py has no wheels, so the first of these routes that works is taken. NLFRAME_SETUP names one to insist on.
#   existing  a petsc4py that $BASE_PYTHON (default python3) already imports: conda, a cluster module
#   debian    Debian's or Ubuntu's packages, about a minute
#   source    a build by pip, about 15 minutes on two cores
#   none      no PETSc and no MPI (only when asked for)
set -euo pipefail
cd "$(dirname "$0")/.."

VENV=${VENV:-.venv}
BASE_PYTHON=${BASE_PYTHON:-python3}
DEBIAN_PACKAGES="python3-petsc4py-real python3-venv openmpi-bin libopenblas0"
SOURCE_PACKAGES="build-essential python3-dev python3-venv libopenmpi-dev openmpi-bin libopenblas-dev"
TEST_PACKAGES="gcc libc6-dev python3-dev"  # chaospy's numpoly has no wheel for NumPy 1.

say() { echo "setup: $*"; }
pip() { "$VENV/bin/python" -m pip install --quiet --disable-pip-version-check "$@"; }
site() { "$VENV/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))'; }

apt_install() {
    local missing=() package root=()
    command -v apt-get >/dev/null || return 1
    for package in "$@"; do
        dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q "ok installed" || missing+=("$package")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    [ "$(id -u)" = 0 ] || root=(sudo)
    say "installing the system packages ${missing[*]}"
    "${root[@]}" apt-get update -qq || say "apt-get update failed; trying the lists that are there"
    "${root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends "${missing[@]}" >/dev/null
}

new_venv() {
    "$1" -c 'import sys; sys.exit(sys.version_info < (3, 11))' || { say "$1 is older than Python 3.11"; return 1; }
    "$1" -m venv --clear "$VENV" && echo > "$VENV/constraints.txt"
}

# A compiled petsc4py works only with the major version of NumPy that it was built for.
match_numpy() {
    "$1" -c 'import numpy; print("numpy<2" if numpy.__version__ < "2" else "numpy>=2")' > "$VENV/constraints.txt"
}

folder_of() { "$BASE_PYTHON" -c "import $1; print($1.__path__[0])" 2>/dev/null; }

route_existing() {
    "$BASE_PYTHON" -c 'from petsc4py import PETSc' 2>/dev/null && command -v mpirun >/dev/null || return 1
    say "using the petsc4py of $BASE_PYTHON"
    new_venv "$BASE_PYTHON" && match_numpy "$BASE_PYTHON" && ln -s "$(folder_of petsc4py)" "$(site)/" || return 1
    if folder_of mpi4py >/dev/null; then ln -s "$(folder_of mpi4py)" "$(site)/"; else pip mpi4py; fi
}

route_debian() {
    # shellcheck disable=SC2086
    apt_install $DEBIAN_PACKAGES || return 1
    local folder
    folder=$(dpkg-query -W -f '${Package}\n' 'python3-petsc4py-real*' | xargs dpkg -L 2>/dev/null | grep '/dist-packages/petsc4py$' | tail -n 1)
    [ -n "$folder" ] || return 1
    say "using the system's PETSc, $folder"
    new_venv /usr/bin/python3 && match_numpy /usr/bin/python3 && ln -s "$folder" "$(site)/" && pip mpi4py
}

route_source() {
    # shellcheck disable=SC2086
    apt_install $SOURCE_PACKAGES || say "a C compiler, make, MPI and BLAS must be installed (on Debian: $SOURCE_PACKAGES)"
    command -v mpicc >/dev/null || return 1
    say "building PETSc and petsc4py with pip; this takes about 15 minutes"
    export PETSC_CONFIGURE_OPTIONS=${PETSC_CONFIGURE_OPTIONS:-"--with-fc=0 --with-cxx=0 --with-debugging=0 --with-x=0 COPTFLAGS=-O2"}
    new_venv "$BASE_PYTHON" && pip --upgrade pip wheel setuptools && pip numpy mpi4py && pip petsc && pip petsc4py
}

route_none() { new_venv "$BASE_PYTHON"; }

works() { [ "$1" = none ] || "$VENV/bin/python" -c 'from mpi4py import MPI; from petsc4py import PETSc'; }

if [ ! -f "$VENV/route" ]; then
    if [ -e "$VENV" ] && [ ! -f "$VENV/pyvenv.cfg" ]; then
        say "$VENV exists and is no virtual environment. Move it away, or set VENV."
        exit 1
    fi
    for route in ${NLFRAME_SETUP:-existing debian source}; do
        if "route_$route" && pip -c "$VENV/constraints.txt" numpy && works "$route"; then
            echo "$route" > "$VENV/route"
            break
        fi
    done
    if [ ! -f "$VENV/route" ]; then
        say "PETSc could not be set up. On Debian or Ubuntu install: $DEBIAN_PACKAGES. Elsewhere: conda install -c conda-forge petsc4py mpi4py."
        exit 1
    fi
fi

stamp="$VENV/installed${1:+-$1}"
if ! cmp -s pyproject.toml "$stamp"; then
    # shellcheck disable=SC2086
    [ -z "${1:-}" ] || [ "$(cat "$VENV/route")" != debian ] || apt_install $TEST_PACKAGES
    say "installing nlframe${1:+ and its test tools} into $VENV with pip"
    pip -c "$VENV/constraints.txt" --editable ".${1:+[$1]}"
    cp pyproject.toml "$stamp"
    cp pyproject.toml "$VENV/installed"
    "$VENV/bin/python" -m nlframe
fi
