#!/usr/bin/env bash
# Runs the images' build step and the Slurm script in a bare Debian 13 folder, for want of the engines. Needs root.
# Usage: docker/check_steps.sh [FOLDER]
set -euo pipefail
project=$(cd "$(dirname "$0")/.." && pwd)
root=${1:-/var/tmp/wolbfem-image}
source "$project/scripts/debian_folder.sh"

make_debian_folder "$root"
copy_project "$project" "$root/opt/wolbfem"
inside "$root" bash /opt/wolbfem/docker/install.sh
inside "$root" bash -ec 'export PATH=/opt/wolbfem/.venv/bin:$PATH; cd "$(mktemp -d)"; wolbfem info; wolbfem init
    LAUNCHER="mpirun -n 2" bash /opt/wolbfem/docker/optimize.slurm scenario.toml out; test -s out/plan.png'
