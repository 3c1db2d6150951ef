#!/usr/bin/env bash
# Submit from the checkout:  qsub -v JOB=job.yaml launch/pbs.sh
# Run `launch/exec bsempi check JOB.yaml` on a login node first: that also does the set-up, which needs the network.
#PBS -N bsempi
#PBS -l select=1:ncpus=2:mpiprocs=2:ompthreads=1
#PBS -l walltime=01:00:00
#PBS -j oe

set -uo pipefail
cd "$PBS_O_WORKDIR" || exit
CHECKOUT=${BSEMPI_CHECKOUT:-$PWD}
MOST_RESUBMISSIONS=${BSEMPI_RESUBMISSIONS:-10}
# PBS gives no warning, so this script raises its own, 300 s before the walltime above.
WARN_AFTER=${BSEMPI_WARN_AFTER:-3300}
export OMP_NUM_THREADS=${OMP_NUM_THREADS:-1}
export OPENBLAS_NUM_THREADS=$OMP_NUM_THREADS MKL_NUM_THREADS=$OMP_NUM_THREADS

source "$CHECKOUT/launch/batch.sh"
(sleep "$WARN_AFTER" && kill -USR1 $$) >/dev/null 2>&1 &
timer=$!
run_until_warned "$CHECKOUT/launch/exec" mpiexec -n "$(wc -l <"$PBS_NODEFILE")" bsempi run "$JOB" --resume
status=$?
kill "$timer" 2>/dev/null

if interrupted "$status" && ((${ROUND:-0} < MOST_RESUBMISSIONS)); then
    settings="BSEMPI_CHECKOUT=$CHECKOUT,BSEMPI_WARN_AFTER=$WARN_AFTER,BSEMPI_RESUBMISSIONS=$MOST_RESUBMISSIONS"
    qsub -v "JOB=$JOB,ROUND=$((${ROUND:-0} + 1)),$settings" "${BSEMPI_SCRIPT:-$CHECKOUT/launch/pbs.sh}"
fi
exit "$status"
