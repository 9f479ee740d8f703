#!/usr/bin/env bash
# Installs what is missing, then runs the demo. Arguments go to `semiblind demo`.
set -euo pipefail
cd "$(dirname "$0")/.."

scripts/setup.sh
exec .venv/bin/semiblind demo --output out/demo --overwrite "$@"
