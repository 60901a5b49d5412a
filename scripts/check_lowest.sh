#!/usr/bin/env bash
# Runs the tests with the lowest version of each package that pyproject.toml allows. Run `make setup` first.
# Usage: scripts/check_lowest.sh [PYTEST ARGUMENT ...]
set -euo pipefail
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

.venv/bin/python -m venv "$scratch"
"$scratch/bin/python" -m pip install --quiet uv
install=("$scratch/bin/uv" pip install --native-tls --python "$scratch")
"${install[@]}" --resolution lowest-direct --all-extras -r pyproject.toml
"${install[@]}" --quiet --no-deps -e .
"$scratch/bin/python" -m pytest "$@"
