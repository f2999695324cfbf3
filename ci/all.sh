#!/usr/bin/env bash
# The routine checks, in a fresh environment. XDIFFCAST_TEST_DATA may name a folder of real records.
set -euo pipefail
cd "$(dirname "$0")/.."
scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT
export VENV="$scratch/venv"

# Compile only the modules that are imported, once, and outside the checkout.
unset PYTHONDONTWRITEBYTECODE
export PYTHONPYCACHEPREFIX="$scratch/bytecode"

# These need nothing of the environment, and have the second core while it is built.
bash ci/packaging.sh >"$scratch/packaging.log" 2>&1 &
packaging=$!

"${PYTHON:-python3}" -m venv "$VENV"
"$VENV/bin/python" -m pip install --quiet --no-compile --editable ".[test,lint,docs]"
touch "$VENV/.test" "$VENV/.lint" "$VENV/.docs"

status=0
"$VENV/bin/python" ci/tutorials.py >"$scratch/tutorials.log" 2>&1 &
tutorials=$!
make lint docs || status=1
make test || status=1
wait "$packaging" || status=1
wait "$tutorials" || status=1
cat "$scratch/packaging.log" "$scratch/tutorials.log"
exit "$status"
