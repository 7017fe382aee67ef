#!/bin/sh
# Finds Python 3.11 or later, and has it make .venv with the given extras. PYTHON names one to use.
set -eu

here=$(CDPATH='' cd -- "$(dirname -- "$0")" && pwd)

try() {
    python=$1
    shift
    if "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' </dev/null >/dev/null 2>&1; then
        exec "$python" "$here/prepare.py" "$@"
    fi
}

if [ -n "${PYTHON:-}" ]; then
    try "$PYTHON" "$@"
    echo "PYTHON is $PYTHON, which is not Python 3.11 or later. Name another, or unset it." >&2
    exit 2
fi
for name in python3 python3.13 python3.12 python3.11 python3.14 python3.15 python; do
    try "$name" "$@"
done
echo "p2padmm needs Python 3.11 or later, and none is on PATH. Install one, or name it in PYTHON." >&2
exit 2
