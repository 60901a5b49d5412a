#!/usr/bin/env bash
# Runs the tests on Debian 13's DOLFINx 0.9 and Open MPI, in a debootstrap folder. Needs root on a Debian-like system.
# Usage: scripts/second_stack.sh [FOLDER [PYTEST ARGUMENT ...]]
set -euo pipefail
project=$(cd "$(dirname "$0")/.." && pwd)
root=${1:-/var/tmp/wolbfem-debian13}
shift || true
source "$project/scripts/debian_folder.sh"

make_debian_folder "$root"
inside "$root" apt-get install -qq --no-install-recommends \
    python3-dolfinx-real python3-dolfinx python3-venv python3-dev openmpi-bin gcc make >/dev/null
copy_project "$project" "$root/wolbfem"
inside "$root" make -C /wolbfem setup
inside "$root" /wolbfem/.venv/bin/wolbfem info
inside "$root" env -C /wolbfem .venv/bin/python -m pytest "$@"
