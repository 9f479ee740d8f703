#!/usr/bin/env bash
# Installs what is missing, then runs the linter, the type checker and the tests.
# Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."

scripts/setup.sh test
.venv/bin/ruff check .
.venv/bin/ruff format --check .
.venv/bin/mypy
# One thread for each test process: they would otherwise fight over the cores.
OMP_NUM_THREADS=1 exec .venv/bin/python -m pytest --numprocesses auto --maxprocesses 4 "$@"
