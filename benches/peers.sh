#!/usr/bin/env bash
# Compares feederscope with power-grid-model, pandapower and cvxpy. See `bash benches/peers.sh --help`.
set -euo pipefail

benches=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
venv=${FEEDERSCOPE_VENV:-$benches/.venv}

[[ -x $venv/bin/python ]] || "${PYTHON:-python3}" -m venv "$venv"
"$venv/bin/python" -m pip install --quiet --disable-pip-version-check -r "$benches/requirements.txt" >&2

export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 NUMBA_NUM_THREADS=1 RAYON_NUM_THREADS=1
PYTHONPATH=$benches exec "$venv/bin/python" -m peers "$@"
