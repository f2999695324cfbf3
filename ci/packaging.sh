#!/usr/bin/env bash
# A wheel, built from the sdist, and a git URL must each install without extras and do the main job outside the checkout.
# With --readme, each then gets the README's extras and runs its examples. PIP_CONSTRAINT may pin the dependencies.
set -euo pipefail
root="$(cd "$(dirname "$0")/.." && pwd)"
scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
python="${PYTHON:-python3}"

"$python" -m venv tools
tools/bin/python -m pip install --quiet build
tools/bin/python -m build --outdir dist "$root" >build.log 2>&1 || { cat build.log; exit 1; }

install() {
  tools/bin/python -m pip --python clean/bin/python install --quiet --no-compile "$1"
}

# Some versions of pip take a named git URL only if it has a host.
for source in "file://$(realpath dist/*.whl)" "git+file://localhost$root"; do
  "$python" -m venv --clear --without-pip clean
  install "xdiffcast @ $source"
  clean/bin/python -I "$root/ci/main_job.py"
  clean/bin/xdiffcast --version
  if [ "${1:-}" = --readme ]; then
    install "xdiffcast[plot,examples] @ $source"
    clean/bin/python -I "$root/ci/readme.py"
  fi
  echo "installed and ran: ${source##*/}"
done
