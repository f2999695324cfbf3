#!/usr/bin/env bash
# The slow tests, the README's examples as installed, and a reduced reproduction of the paper. Run it before a release.
set -euo pipefail
cd "$(dirname "$0")/.."
scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT

"${PYTHON:-python3}" -m venv "$scratch/venv"
python="$scratch/venv/bin/python"
make test-slow VENV="$scratch/venv"
bash ci/packaging.sh --readme
"$python" -m benchmarks.paper --reduced "$scratch/paper" | tail -n 7
