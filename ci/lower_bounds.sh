#!/usr/bin/env bash
# Run the tests and the installation checks with the oldest version of every dependency that pyproject.toml allows.
set -euo pipefail
cd "$(dirname "$0")/.."
scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT

"${PYTHON:-python3}" -m venv "$scratch/venv"
python="$scratch/venv/bin/python"
"$python" - >"$scratch/oldest.txt" <<'PINS'
import re
import tomllib

with open("pyproject.toml", "rb") as file:
    project = tomllib.load(file)["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + extras["examples"] + extras["plot"] + extras["zarr"] + extras["distributed"]:
    # A constraint may name no extra.
    print(re.sub(r"(\[.*\])?>=", "==", requirement))
PINS
"$python" -m pip install --quiet --requirement "$scratch/oldest.txt" --editable . pytest pytest-xdist hypothesis xskillscore
"$python" -m pytest -q -n 2 --dist worksteal
PIP_CONSTRAINT="$scratch/oldest.txt" bash ci/packaging.sh --readme
