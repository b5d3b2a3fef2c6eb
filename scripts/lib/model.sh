# shellcheck shell=bash disable=SC2154
# Modelled disks, served by examples/disk_model. Needs supervise.sh.

# start_model COUNT [SPARES]: sets $disks and $spares. The disks begin without delays.
start_model() {
    local count=$(($1 + ${2:-0})) number all=()
    for ((number = 0; number < count; number++)); do
        printf -v "all[number]" '%s/disks/%02d' "$scratch" "$number"
        remember mount "${all[number]}"
    done
    start_service model "$DISK_MODEL" serve "$scratch/model.sock" "$scratch/backing" \
        "$scratch/disks" --disks "$count"
    await 10 "the disk model" test -S "$scratch/model.sock"
    set_all_disks --slowdown 0
    # shellcheck disable=SC2034
    disks=("${all[@]:0:$1}") spares=("${all[@]:$1}")
}

set_all_disks() {
    "$DISK_MODEL" set "$scratch/model.sock" "$@"
}

# set_disk PATH OPTION...
set_disk() {
    set_all_disks --disk "$((10#${1##*/}))" "${@:2}"
}

# counter NAME [PATH]: one disk's counter, or the sum over all disks.
counter() {
    "$DISK_MODEL" counters "$scratch/model.sock" |
        jq "[.[${2:+$((10#${2##*/}))}].$1] | add"
}

# counter_exceeds VALUE NAME [PATH]
counter_exceeds() {
    (($(counter "${@:2}") > $1))
}
