# Sourced by the Slurm and PBS templates.

# Runs a command, passes the scheduler's warning on to it, and returns its exit code.
run_until_warned() {
    local status
    WARNED= RUNNING=
    trap 'WARNED=yes; kill -USR1 $RUNNING 2>/dev/null' USR1
    "$@" &
    RUNNING=$!
    # A trap ends `wait` early, while the command is still saving its checkpoint.
    while wait "$RUNNING"; status=$?; kill -0 "$RUNNING" 2>/dev/null; do :; done
    ((status <= 128)) || { wait "$RUNNING"; status=$?; }
    return "$status"
}

# Whether more time would help. Without a warning, exit code 3 is the iteration limit or stagnation, and it would not.
# A warning in the first second, before bsempi listens for it, ends the job with another code.
interrupted() { [[ $WARNED && $1 != [024] ]]; }
