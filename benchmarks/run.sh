#!/bin/sh
# Sets up .venv in this checkout if need be, then runs benchmarks. Peers go into benchmarks/.peers.
#   benchmarks/run.sh                        all of them, after the hardware
#   benchmarks/run.sh speed rows             these alone
#   benchmarks/run.sh speed --only pyzmq     options go to the benchmarks named; see NAME --help
set -eu

root=$(CDPATH='' cd -P -- "$(dirname -- "$0")/.." && pwd)
sh "$root/deploy/prepare.sh" plots test

exec "$root/.venv/bin/python" "$root/benchmarks/run.py" "$@"
