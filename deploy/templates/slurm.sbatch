#!/bin/bash
# @{notice}
#
#   sbatch [--partition ... --time ... --mem-per-cpu ...] run.sbatch
#
# Each result is written to run-JOBID/sites/NAME/out. P2PADMM_PORT chooses the first of the ports.
#SBATCH --job-name=@{project}
#SBATCH --ntasks=@{tasks}
#SBATCH --cpus-per-task=1
#SBATCH --no-requeue
set -euo pipefail
umask 077

here=@{folder}
run=$here/run-$SLURM_JOB_ID
mkdir -p "$run"
cd "$run"
@{topology}

# Addresses are known only now. Task i gets the host on line i + 1, and a port of its own.
srun --ntasks=@{tasks} printenv SLURMD_NODENAME | sort >hosts
first_port=${P2PADMM_PORT:-$((10000 + SLURM_JOB_ID * (@{tasks} + 1) % 20000))}
{ cat hosts; echo "$SLURMD_NODENAME"; } | awk -v port="$first_port" '
    NR == FNR { host[NR - 1] = $1; next }
    /^address = "task-[0-9]+\.invalid:/ {
        split($0, part, /[-.]/)
        $0 = "address = \"" host[part[2]] ":" (port + part[2]) "\""
    }
    { print }' - "$here/@{job}" >job.toml

@{observer}

code=0
SLURM_HOSTFILE=$run/hosts srun --ntasks=@{tasks} --distribution=arbitrary --kill-on-bad-exit=0 --wait=0 \
    --label /bin/sh "$here/task.sh" || code=$?

# The observer, if there is one, has half a minute to write the trace.
for _ in {1..150}; do
    [[ -n $(jobs -pr) ]] || break
    sleep 0.2
done
for observer in $(jobs -pr); do kill "$observer"; done
wait
exit "$code"
