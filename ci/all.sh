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

"${PYTHON:-python3}" -m venv "$VENV"
"$VENV/bin/python" -m pip install --quiet --no-compile --editable ".[test,lint,docs]"
touch "$VENV/.test" "$VENV/.lint" "$VENV/.docs"

# Two lanes, one for each core.
(
  make lint docs
  bash ci/packaging.sh
) >"$scratch/lane.log" 2>&1 &
lane=$!
status=0
# The quickest tutorials; ci/examples.sh runs them all.
"$VENV/bin/python" ci/notebooks.py tutorials/[1345]-*.ipynb || status=1
wait "$lane" || status=1
cat "$scratch/lane.log"
make test
exit "$status"
