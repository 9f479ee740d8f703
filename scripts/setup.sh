#!/usr/bin/env bash
# Makes .venv if it is missing, and installs the checkout into it with the extra named in $1.
set -euo pipefail
cd "$(dirname "$0")/.."

extra=${1:-}
stamp=.venv/installed${extra:+-$extra}.toml
[ -x .venv/bin/python ] || "${PYTHON:-python3}" -m venv .venv
if ! cmp -s pyproject.toml "$stamp"; then
    echo "Installing semiblind into .venv; the first time takes a few minutes." >&2
    .venv/bin/python -m pip install --quiet --editable ".${extra:+[$extra]}"
    cp pyproject.toml "$stamp"
fi
