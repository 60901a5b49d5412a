#!/usr/bin/env bash
# Installs the last commit as a wheel and through git, and runs each from outside the checkout. Run `make setup` first.
set -euo pipefail
project=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

"$project/.venv/bin/python" -m pip wheel --quiet --no-deps "git+file://$project"
for package in "$scratch"/wolbfem-*.whl "git+file://$project"; do
    "$project/.venv/bin/python" -m venv --clear env
    env/bin/pip install --quiet "$package"
    env/bin/wolbfem init --overwrite
    env/bin/wolbfem optimize scenario.toml --overwrite
    test -s out/plan.png
    echo "$package works"
done
