#!/bin/bash
# Usage: sbatch deploy/slurm.sh JOB.toml [options of riskbatch run]. The job's folders must be on shared storage.
# A job that is requeued or submitted again resumes.
#SBATCH --job-name=riskbatch
#SBATCH --ntasks=32
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=4G
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail
# Statuses 2 and 3 are riskbatch's, and mean that a retry is useless.
trap 'exit 1' ERR
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

# Other users can reach these nodes' ports, so the cluster admits only the holders of this job's own certificate.
private=$(mktemp -d "$PWD/.riskbatch-XXXXXX")
stop() {
    jobs -p | xargs --no-run-if-empty kill || true
    wait
    rm -rf "$private"
}
trap stop EXIT
openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256 -out "$private/key"
openssl req -x509 -days 30 -subj /CN=riskbatch -key "$private/key" -out "$private/certificate"
export DASK_CONFIG=$private/dask.yaml
pair="{cert: '$private/certificate', key: '$private/key'}"
# The settings of dask.yaml, which explains them. Slurm runs a copy of this script, away from that file.
cat > "$DASK_CONFIG" <<END
distributed:
  admin: {low-level-log-length: 10}
  comm:
    require-encryption: true
    default-scheme: tls
    tls: {ca-file: '$private/certificate', scheduler: $pair, worker: $pair, client: $pair}
  scheduler:
    http: {routes: []}
  worker:
    http: {routes: []}
    profile: {enabled: false}
    memory: {pause: false}
  nanny:
    pre-spawn-environ: {MALLOC_TRIM_THRESHOLD_: null}
END

quiet=(--protocol tls --no-dashboard --dashboard-address 127.0.0.1:0 --scheduler-file "$private/scheduler.json")
# Slurm's name for a node need not be one that resolves.
dask scheduler --host "$(hostname)" --port 0 "${quiet[@]}" &
scheduler=$!
until address=$(grep -so 'tls://[^"]*' "$private/scheduler.json"); do
    if ! kill -0 "$scheduler" 2>/dev/null || ((SECONDS > 120)); then
        echo "error: the Dask scheduler did not start on $(hostname)" >&2
        exit 1
    fi
    sleep 0.2
done
srun dask worker --nthreads 1 --memory-limit 0 --death-timeout 120 "${quiet[@]}" &
riskbatch run "$@" --scheduler "$address" --wait 300 || exit
