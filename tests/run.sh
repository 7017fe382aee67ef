#!/bin/sh
# Sets up .venv in this checkout if need be, then runs the tests on all cores.
#   tests/run.sh                 leaves out the slow tests
#   tests/run.sh --all           runs them too
#   tests/run.sh tests/job -x    other arguments go to pytest; paths start at the checkout
set -eu

root=$(CDPATH='' cd -P -- "$(dirname -- "$0")/.." && pwd)
sh "$root/deploy/prepare.sh" plots test

marks='not slow'
for argument do
    shift
    if [ "$argument" = --all ]; then marks=''; else set -- "$@" "$argument"; fi
done

cd "$root"
# The tests start hundreds of processes, and each would compile the package again.
unset PYTHONDONTWRITEBYTECODE
# The workers fill the cores already.
export OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 PATH="$root/.venv/bin:$PATH"
exec python -m pytest --numprocesses auto --maxprocesses 8 --dist worksteal -m "$marks" "$@"
