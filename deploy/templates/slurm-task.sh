#!/bin/sh
# @{notice}
#
# One of run.sbatch's tasks: the agent at this rank, with its own data and key.
case $SLURM_PROCID in
    @{cases}
    *) echo "The job has no agent at rank $SLURM_PROCID." >&2; exit 2 ;;
esac
exec /bin/sh @{supervisor} restart @{program} "$@"
