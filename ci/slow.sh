#!/usr/bin/env bash
# The slow tests, every tutorial and a reduced reproduction of the paper, in a fresh environment. Run it before a release.
set -euo pipefail
cd "$(dirname "$0")/.."
scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT

"${PYTHON:-python3}" -m venv "$scratch/venv"
python="$scratch/venv/bin/python"
"$python" -m pip install --quiet --editable ".[docs]"
make test-slow VENV="$scratch/venv"
"$python" ci/notebooks.py
"$python" -m benchmarks.paper --reduced "$scratch/paper" | tail -n 7
