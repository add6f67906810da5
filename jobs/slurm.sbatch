#!/usr/bin/env bash
# Starts Ray on a Slurm allocation and runs a sweep on it. A job that is requeued resumes.
# Usage, with pbco-dist's environment active: sbatch jobs/slurm.sbatch +sweep=cluster output=DIR
#SBATCH --job-name=pbco-dist
#SBATCH --nodes=8
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=32
#SBATCH --mem=0
#SBATCH --time=24:00:00
#SBATCH --requeue
#SBATCH --signal=B:TERM@60
set -euo pipefail

RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN RAY_USAGE_STATS_ENABLED=0
mapfile -t nodes < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
head=${nodes[0]}
port=$((20000 + SLURM_JOB_ID % 10000))

# Since Slurm 22.05, srun may not inherit --cpus-per-task.
srun --nodes=1 --ntasks=1 --cpus-per-task="$SLURM_CPUS_PER_TASK" --nodelist="$head" \
  ray start --head --port="$port" --num-cpus="$SLURM_CPUS_PER_TASK" --include-dashboard=false --block &
for node in "${nodes[@]:1}"; do
  srun --nodes=1 --ntasks=1 --cpus-per-task="$SLURM_CPUS_PER_TASK" --nodelist="$node" \
    ray start --address="$head:$port" --num-cpus="$SLURM_CPUS_PER_TASK" --block &
done

# Shards are sized from the nodes that are there at the start, so wait for all of them.
for _ in $(seq 60); do
  joined=$(timeout 30 python -c 'import ray, sys; ray.init(sys.argv[1]); print(len(ray.nodes()))' "$head:$port" 2>/dev/null || true)
  [[ $joined == "${#nodes[@]}" ]] && break
  sleep 5
done

# With exec, Slurm's warning signal reaches the driver, which saves its work.
exec python -m pbco_dist.run "$@" ray.address="$head:$port"
