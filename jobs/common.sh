# Sourced by the job scripts. `run RANKS ARGUMENTS...` runs eqfree to its end, across requeues.
set -uo pipefail
source "$JOBS/site.sh"

# The tasks that were asked for; or, for whole nodes, all their CPUs, listed as in "16(x2),8".
RANKS=${SLURM_NTASKS:-$(($(sed -E 's/\(x([0-9]+)\)/*\1/g; s/,/+/g' <<<"$SLURM_JOB_CPUS_PER_NODE")))}

child= warned= cancelled=
# SLURM warns the batch shell, which passes the signal on. TERM means that SLURM itself is ending
# the job, and requeueing then would undo a user's scancel.
trap 'warned=1; [ -z "$child" ] || kill -USR1 "$child" 2>/dev/null' USR1
trap 'cancelled=1; [ -z "$child" ] || kill -USR1 "$child" 2>/dev/null' TERM

minutes_left() {
    local end
    end=$(date +%s -d "$(squeue --noheader --jobs "$SLURM_JOB_ID" --format %e | head -n 1)" \
        2>/dev/null) || end=0
    awk -v left=$((end - $(date +%s))) -v margin="$MARGIN" 'BEGIN {
        if (left <= 0) print "inf"; else print (left > 2 * margin ? left - margin : left / 2) / 60
    }'
}

requeue() {
    if [ "${SLURM_RESTART_COUNT:-0}" -ge "$MAX_RESTARTS" ]; then
        echo "Giving up after $MAX_RESTARTS restarts. Submit the job again to go on." >&2
    elif [ -z "$cancelled" ]; then
        echo "Requeueing job $SLURM_JOB_ID" >&2
        scontrol requeue "$SLURM_JOB_ID"
    fi
    exit 75
}

run() {
    local ranks=$1 status
    shift
    [ -z "$warned$cancelled" ] || requeue
    $LAUNCHER -n "$ranks" "$EQFREE" "$@" --resume --max-minutes "$(minutes_left)" &
    child=$!
    # A trapped signal ends `wait` early, so the status is taken once the launcher has gone.
    while kill -0 "$child" 2>/dev/null; do wait "$child"; done
    wait "$child"
    status=$?
    child=
    # A warning during start-up, before eqfree could catch it, ends the run with that signal.
    if [ "$status" = 75 ] || { [ -n "$warned" ] && [ "$status" -gt 128 ]; }; then requeue; fi
    return "$status"
}
