#!/usr/bin/env bash
# Builds .venv. Uses a DOLFINx that is already installed, or else the locked wheels. Set PYTHON to choose the interpreter.
set -euo pipefail
cd "$(dirname "$0")/.."

fail() { echo "setup: $*" >&2; exit 1; }

candidates() {
    if [ -n "${PYTHON:-}" ]; then echo "$PYTHON"; return; fi
    printf '%s\n' python3 python python3.12 python3.13 python3.14 /usr/bin/python3
    # pyenv's shims hide the versions that are not selected.
    ls -d "$(pyenv root 2>/dev/null || echo "$HOME/.pyenv")"/versions/3.*/bin/python 2>/dev/null || true
    uv python find '>=3.12' 2>/dev/null || true
}

first_python_where() {
    local python
    while read -r python; do
        if "$python" -c "import sys; assert sys.version_info >= (3, 12); $1" </dev/null >/dev/null 2>&1; then
            echo "$python"
            return
        fi
    done < <(candidates)
}

# Arguments come in threes: what is needed, its Debian package, its Fedora package.
install_system_packages() {
    local debian=() fedora=() sudo=()
    while [ $# -gt 0 ]; do
        if ! present "$1"; then debian+=("$2"); fedora+=("$3"); fi
        shift 3
    done
    [ ${#debian[@]} -eq 0 ] && return
    [ "$(id -u)" -eq 0 ] || sudo=(sudo -n)
    if command -v apt-get >/dev/null; then
        { "${sudo[@]}" apt-get update -qq || true; } 2>/dev/null
        "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "${debian[@]}" \
            >/dev/null || fail "system packages are missing. Run: sudo apt-get install ${debian[*]}"
    elif command -v dnf >/dev/null; then
        "${sudo[@]}" dnf install -qy "${fedora[@]}" || fail "system packages are missing. Run: sudo dnf install ${fedora[*]}"
    else
        fail "install your system's equivalents of these Debian packages: ${debian[*]}"
    fi
}

present() {
    case $1 in
        *.so*) "$python" -c "import ctypes; ctypes.CDLL('$1')" 2>/dev/null ;;
        Python.h) [ -f "$("$python" -c "import sysconfig; print(sysconfig.get_path('include'))")/Python.h" ] ;;
        ensurepip) "$python" -c "import ensurepip" 2>/dev/null ;;
        *) command -v "$1" >/dev/null ;;
    esac
}

python=$(first_python_where "import mpi4py.MPI, petsc4py, dolfinx; assert dolfinx.__version__.split('.')[1] in ('9', '10', '11')")
has_dolfinx=${python:+yes}
if [ -z "$has_dolfinx" ]; then
    [ "$(uname -sm)" = "Linux x86_64" ] ||
        fail "there is no DOLFINx wheel for $(uname -sm). Install DOLFINx 0.9 to 0.11 first: see docs/install.md"
    python=$(first_python_where pass)
    if [ -z "$python" ] && [ -z "${PYTHON:-}" ] && command -v uv >/dev/null && uv python install 3.12; then
        python=$(first_python_where pass)
    fi
    [ -n "$python" ] || fail "found no Python 3.12 or later. Install one, or name one with PYTHON=/path/to/python"
fi
echo "setup: using $("$python" -c 'import sys; print(sys.executable)')${has_dolfinx:+ and its DOLFINx}"

if [ "$(uname -s)" = Linux ]; then
    version=$("$python" -c "import sys; print('%d.%d' % sys.version_info[:2])")
    install_system_packages \
        "${CC:-cc}" gcc gcc  Python.h "python$version-dev" "python$version-devel"  ensurepip "python$version-venv" python3 \
        libGLU.so.1 libglu1-mesa mesa-libGLU  libGL.so.1 libgl1 mesa-libGL  libEGL.so.1 libegl1 mesa-libEGL \
        libXrender.so.1 libxrender1 libXrender  libXcursor.so.1 libxcursor1 libXcursor  libXft.so.2 libxft2 libXft \
        libXinerama.so.1 libxinerama1 libXinerama  libgomp.so.1 libgomp1 libgomp
fi

if [ -n "$has_dolfinx" ]; then
    # No pins here: that DOLFINx was built against the NumPy and mpi4py beside it, which must stay.
    "$python" -m venv --clear --system-site-packages .venv
    .venv/bin/python - > .venv/requirements.txt <<'PYTHON'
import tomllib
project = tomllib.load(open("pyproject.toml", "rb"))["project"]
needed = project["dependencies"] + [name for extra in project["optional-dependencies"].values() for name in extra]
print(*(name for name in needed if not name.startswith("dolfinx")), sep="\n")
PYTHON
    .venv/bin/python -m pip install --quiet -r .venv/requirements.txt
    .venv/bin/python -m pip install --quiet --no-deps -e .
else
    "$python" -m venv --clear .venv
    .venv/bin/python -m pip install --quiet uv
    .venv/bin/uv pip install --quiet --native-tls --python .venv --compile-bytecode -r requirements.lock
    .venv/bin/uv pip install --quiet --native-tls --python .venv --no-deps -e .
fi
