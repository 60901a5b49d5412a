#!/usr/bin/env bash
# The one build step of both images, on a bare Debian 13.
set -euo pipefail
export DEBIAN_FRONTEND=noninteractive UV_NO_CACHE=1 PIP_NO_CACHE_DIR=1
packages=(ca-certificates python3-venv python3-dev gcc libc6-dev libgl1-mesa-dri)
[ "$(uname -m)" = x86_64 ] || packages+=(python3-dolfinx-real python3-dolfinx python3-gmsh openmpi-bin)
apt-get update -qq
apt-get install -qq --no-install-recommends "${packages[@]}" >/dev/null
bash "$(dirname "$0")/../scripts/setup.sh"
rm -rf /var/lib/apt/lists/*
