#!/bin/sh
# Sets up .venv in this checkout if need be, then passes its arguments to `p2padmm run`.
# With none, a dozen agents solve the paper's synthetic problem.
set -eu

script=$0
while [ -L "$script" ]; do
    target=$(readlink -- "$script")
    case $target in
        /*) script=$target ;;
        *) script=$(dirname -- "$script")/$target ;;
    esac
done
root=$(CDPATH='' cd -P -- "$(dirname -- "$script")/.." && pwd)

sh "$root/deploy/prepare.sh" plots
exec "$root/.venv/bin/p2padmm" run "$@"
