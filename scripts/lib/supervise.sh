# shellcheck shell=bash
# Runs a function in a scratch directory, with a time limit, and undoes whatever it set up.
#
# The function runs in a process group of its own, and writes each mount, loop device and service
# into a ledger. The supervisor never looks inside a mount, so a hung one cannot stop the clean-up,
# and it touches nothing that is not in the ledger.

# supervise SECONDS FUNCTION [ARGUMENT...]: the last thing that a script does.
supervise() {
    local limit_seconds=$1 finished status=0
    scratch=$(realpath "$(mktemp -d -t batchfs.XXXXXXXX)")
    : >"$scratch/ledger"
    trap clean_up EXIT
    trap 'exit 130' INT TERM HUP PIPE

    set -m
    (
        set +m
        # Subshells inherit the trap, and would each report the same error.
        worker=$BASHPID
        trap '((BASHPID != worker)) || fail "${BASH_SOURCE[0]##*/}:$LINENO: $BASH_COMMAND"' ERR
        "${@:2}"
    ) </dev/null &
    worker=$!
    set +m
    sleep "$limit_seconds" &
    timer=$!

    wait -n -p finished "$worker" "$timer" || status=$?
    [[ $finished == "$worker" ]] || fail "not done after $limit_seconds s"
    return "$status"
}

# remember KIND VALUE, where KIND names one of the undo_ functions.
remember() {
    printf '%s %s\n' "$1" "$2" >>"$scratch/ledger"
}

# A process's start time, which tells it from a later one with the same id. Fails if it has ended.
start_time() {
    local stat fields
    { read -r stat <"/proc/$1/stat"; } 2>/dev/null || return 1
    read -ra fields <<<"${stat##*) }"
    [[ ${fields[0]} != Z ]] && echo "${fields[19]}"
}

has_ended() {
    ! start_time "$1" >/dev/null
}

remember_process() {
    local started
    if started=$(start_time "$1"); then
        remember process "$1 $started"
    fi
}

# start_service NAME COMMAND...: outlives the worker, to be stopped in its turn. Sets $service.
start_service() {
    setsid "${@:2}" >>"$scratch/$1.log" 2>&1 &
    service=$!
    disown "$service"
    remember_process "$service"
}

# Whether the mount table has this path or one below it. Asking the path itself could hang.
has_mounts() {
    grep -qF -e "/${scratch##*/}${1#"$scratch"} " -e "/${scratch##*/}${1#"$scratch"}/" /proc/self/mounts
}

undo_process() {
    local pid=${1% *}
    [[ $(start_time "$pid") == "${1#* }" ]] || return 0
    kill "$pid"
    within 5 has_ended "$pid" || kill -KILL "$pid"
}

undo_mount() {
    has_mounts "$1" || return 0
    if ((EUID == 0)); then
        umount --lazy --no-canonicalize "$1"
    else
        fusermount3 -uz "$1"
    fi
}

loop_is_released() {
    ! grep -qsF "/${scratch##*/}/" "/sys/block/${1##*/}/loop/backing_file"
}

# The device goes only once its filesystem has shut down, which needs the disk model to be running.
undo_loop() {
    loop_is_released "$1" && return 0
    losetup --detach "$1"
    within 5 loop_is_released "$1" || say "$1 is still in use, and will detach itself when it is not"
}

group_has_ended() {
    ! pgrep --pgroup "$1" --runstates D,R,S >/dev/null
}

clean_up() {
    local status=$? kind value
    trap '' INT TERM HUP PIPE
    set +e
    ((status == 0 || status == 130)) || show_logs
    disown -a
    [[ -z ${timer:-} ]] || has_ended "$timer" || kill "$timer"
    [[ -z ${worker:-} ]] || kill -KILL -- "-$worker" 2>/dev/null
    # Nothing that waits for a hung disk can end before the disk answers.
    if [[ -S $scratch/model.sock ]]; then
        "$DISK_MODEL" set "$scratch/model.sock" --fault none --slowdown 0
    fi
    [[ -z ${worker:-} ]] || within 2 group_has_ended "$worker"
    while read -r kind value; do
        "undo_$kind" "$value"
    done < <(tac "$scratch/ledger")

    has_mounts "$scratch" && fail "something is still mounted in $scratch"
    if [[ ${KEEP_SCRATCH:-} ]]; then
        say "kept $scratch"
    else
        rm -rf --one-file-system "$scratch"
    fi
    exit "$status"
}

show_logs() {
    local log
    for log in "$scratch"/*.log; do
        [[ -s $log ]] || continue
        echo "  the end of ${log##*/}:"
        tail -n 12 "$log" | sed 's/^/    /'
    done >&2
}
