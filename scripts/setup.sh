#!/usr/bin/env bash
# Brings .venv up to date, or builds it: on a DOLFINx that is already installed, or else from the locked wheels, or
# where there are none on conda-forge's DOLFINx. Set PYTHON to choose the interpreter, or pass --conda for conda-forge.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/system_packages.sh

previous=.venv.previous      # the old .venv waits here until its replacement has passed the closing check
inherited=.venv/inherited    # names the Python whose DOLFINx .venv uses, if it has none of its own
conda_prefix=$PWD/.venv.conda # holds conda-forge's packages, if .venv is built on them
has_dolfinx="import mpi4py.MPI, petsc4py, dolfinx; assert dolfinx.__version__.split('.')[1] in ('9', '10', '11')"

fail() { echo "setup: $*" >&2; exit 1; }

# succeeds PYTHON CODE
succeeds() { "$1" -c "import os, sys; assert sys.version_info >= (3, 12); $2" </dev/null >/dev/null 2>&1; }

is_the_venv() { succeeds "$1" "assert os.path.samefile(sys.prefix, '.venv')"; }

venv_holds() { compgen -G ".venv/lib/python*/site-packages/$1" >/dev/null; }

candidates() {
    if [ -n "${PYTHON:-}" ]; then echo "$PYTHON"; return; fi
    # Every match on the PATH, since an activated .venv hides the others.
    type -ap python3 python python3.12 python3.13 python3.14 || true
    echo /usr/bin/python3
    # pyenv's shims hide the versions that are not selected.
    ls -d "$(pyenv root 2>/dev/null || echo "${HOME:-}/.pyenv")"/versions/3.*/bin/python 2>/dev/null || true
    uv python find --system '>=3.12' 2>/dev/null || true
}

# The full path of the first Python, other than that of .venv, in which the code succeeds.
first_python_where() {
    local candidate
    while read -r candidate; do
        if ! is_the_venv "$candidate" && succeeds "$candidate" "$1"; then
            "$candidate" -c "import sys; print(sys.executable)" </dev/null
            return
        fi
    done < <(candidates)
}

# Makes the environment of docker/environment.yml unless it works already, and prints its Python.
python_from_conda() {
    if ! succeeds "$conda_prefix/bin/python" "$has_dolfinx"; then
        local tool
        # A shell that is set up for one of these tools knows it only as a function, but exports its path.
        tool=$(type -P micromamba "${MAMBA_EXE:-mamba}" conda "${CONDA_EXE:-conda}" | head -n 1) || true
        [ -n "$tool" ] || fail "$1 Install micromamba or conda, or DOLFINx 0.9 to 0.11: see docs/install.md"
        echo "setup: installing conda-forge's DOLFINx with $tool" >&2
        rm -rf "$conda_prefix"
        "$tool" env create --quiet --yes --prefix "$conda_prefix" --file docker/environment.yml >&2 </dev/null ||
            fail "$tool could not make the environment: see the error above"
        succeeds "$conda_prefix/bin/python" "$has_dolfinx" || fail "the DOLFINx in $conda_prefix cannot be imported"
    fi
    echo "$conda_prefix/bin/python"
}

python_for_wheels() {
    local found
    found=$(first_python_where pass)
    if [ -z "$found" ] && [ -z "${PYTHON:-}" ] && command -v uv >/dev/null && uv python install 3.12 >&2; then
        found=$(first_python_where pass)
    fi
    [ -n "$found" ] || fail "found no Python 3.12 or later. Install one, or name one with PYTHON=/path/to/python"
    echo "$found"
}

# wolbfem's own refusals, of a complex PETSc and of a second DOLFINx. They need nothing installed but NumPy.
check_dolfinx() {
    "$1" - <<'PYTHON'
import sys, wolbfem
from wolbfem.support.installation import refuse_second_dolfinx
try:
    refuse_second_dolfinx()
    import wolbfem.support.petsc
except wolbfem.InputError as error:
    sys.exit(f"setup: {error}")
PYTHON
}

# A venv made from another venv sees only the packages of their common base, so the other's are added by name.
create_venv_on_dolfinx() {
    if succeeds "$python" "assert sys.prefix == sys.base_prefix"; then
        "$python" -m venv --system-site-packages .venv
    else
        "$python" -m venv .venv
    fi
    local packages
    packages=$(.venv/bin/python -c "import sysconfig; print(sysconfig.get_path('purelib'))")
    "$python" - > "$packages/inherited.pth" <<'PYTHON'
import glob, os, site, sys
variables = {}
if sys.prefix != sys.base_prefix:
    for folder in site.getsitepackages():
        print(f"import site; site.addsitedir({folder!r})")
    # mpi4py looks for an MPI that came as a wheel only in the running venv.
    for library in sorted(glob.glob(glob.escape(sys.prefix) + "/lib/libmpi.so.*"))[:1]:
        variables["MPI4PY_LIBMPI"] = library
# Only activating a conda environment would tell its PROJ and GDAL where their data are.
if os.path.isdir(f"{sys.prefix}/conda-meta"):
    folders = {"PROJ_DATA": f"{sys.prefix}/share/proj", "GDAL_DATA": f"{sys.prefix}/share/gdal"}
    variables |= {name: folder for name, folder in folders.items() if os.path.isdir(folder)}
for name, value in variables.items():
    print(f"import os; os.environ.setdefault({name!r}, {value!r})")
PYTHON
    # The other environment need not be on the PATH when .venv is, and only its own launchers suit its MPI.
    if [ "$(dirname "$python")" != /usr/bin ]; then
        for launcher in "$(dirname "$python")"/{mpirun,mpiexec,hydra_pmi_proxy}; do
            if [ -x "$launcher" ]; then ln -s "$launcher" .venv/bin/; fi
        done
    fi
    echo "$python" > "$inherited"
}

install_locked() {
    [ -x .venv/bin/uv ] || .venv/bin/python -m pip install --quiet uv
    .venv/bin/uv pip install --quiet --native-tls --python .venv --compile-bytecode -r requirements.lock
    .venv/bin/uv pip install --quiet --native-tls --python .venv --no-deps -e .
}

# Not the lock's versions: that DOLFINx was built against the NumPy beside it, which must stay.
install_around_dolfinx() {
    .venv/bin/python - > .venv/requirements.txt <<'PYTHON'
import numpy, tomllib
project = tomllib.load(open("pyproject.toml", "rb"))["project"]
needed = project["dependencies"] + [name for extra in project["optional-dependencies"].values() for name in extra]
print(*(name for name in needed if not name.startswith("dolfinx")), f"numpy=={numpy.__version__}", sep="\n")
PYTHON
    .venv/bin/python -m pip install --quiet -r .venv/requirements.txt
    .venv/bin/python -m pip install --quiet --no-deps -e .
}

# With -P the checkout is not on the path, so wolbfem must be found as installed. Gmsh runs in a process of its own.
check_imports() {
    .venv/bin/python -P -c "from wolbfem import *; import wolbfem.cli.app, wolbfem.core.mesh.forms" &&
        .venv/bin/python -P -c "import h5py, matplotlib, pyogrio, pyproj, pyvista, rasterio, shapely" &&
        .venv/bin/python -P -c "import gmsh" &&
        [ -x .venv/bin/wolbfem ] ||
        fail "the installed packages cannot be imported: see the error above"
}

restore_previous() {
    if [ -e "$previous" ]; then
        rm -rf .venv
        mv "$previous" .venv
        echo "setup: the earlier .venv is back in place" >&2
    fi
}

update_venv() {
    python=.venv/bin/python
    echo "setup: updating .venv"
    check_dolfinx "$python"
    install_system_packages
    succeeds "$python" "import pip" || "$python" -m ensurepip >/dev/null
    if venv_holds dolfinx_solver; then install_locked; else install_around_dolfinx; fi
    check_imports
}

replace_venv() {
    if venv_holds dolfinx && ! venv_holds dolfinx_solver; then
        fail ".venv holds a DOLFINx of your own, so it is not replaced. Mend it, or move it away."
    fi
    local own_dolfinx
    own_dolfinx=$(first_python_where "$has_dolfinx")
    if [ -z "$own_dolfinx" ] && [ -z "${PYTHON:-}" ] && [ -f "$inherited" ]; then
        fail ".venv uses the DOLFINx of $(cat "$inherited"), which cannot be imported now." \
            "Activate it, or remove .venv to change to the wheels."
    fi
    if [ -z "$own_dolfinx" ] && [ "$(uname -sm)" != "Linux x86_64" ]; then
        [ -z "${PYTHON:-}" ] || fail "$PYTHON has no DOLFINx, and there is no wheel of it for $(uname -sm)"
        own_dolfinx=$(python_from_conda "there is no DOLFINx wheel for $(uname -sm).")
    fi
    python=${own_dolfinx:-$(python_for_wheels)}
    echo "setup: using $python${own_dolfinx:+ and its DOLFINx}"
    if [ -n "$own_dolfinx" ]; then check_dolfinx "$python"; fi
    install_system_packages

    # A venv cannot be moved once it is built, so it is the old one that steps aside.
    if [ -e .venv ]; then mv .venv "$previous"; fi
    trap 'rm -rf .venv; restore_previous' EXIT
    if [ -n "$own_dolfinx" ]; then
        create_venv_on_dolfinx
        install_around_dolfinx
    else
        "$python" -m venv .venv
        install_locked
    fi
    check_imports
    trap - EXIT
    if [ -e "$previous" ]; then
        mv "$previous" .venv/discarded # in one step, so that half of it is never restored
        rm -rf .venv/discarded
    fi
}

restore_previous # if the last set-up was killed
if [ "${1:-}" = --conda ]; then PYTHON=$(python_from_conda "found neither micromamba nor conda."); fi
if [ -n "${PYTHON:-}" ] && is_the_venv "$PYTHON"; then unset PYTHON; fi
if [ -z "${PYTHON:-}" ] && succeeds .venv/bin/python "$has_dolfinx"; then
    update_venv
else
    replace_venv
fi
