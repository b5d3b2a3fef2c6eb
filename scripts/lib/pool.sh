# shellcheck shell=bash disable=SC2154
# A pool on the directories in $disks, mounted at $mnt. Needs supervise.sh.

# make_directories COUNT: plain directories for disks. Sets $disks.
make_directories() {
    local number
    disks=()
    for ((number = 0; number < $1; number++)); do
        printf -v "disks[number]" '%s/disks/%02d' "$scratch" "$number"
    done
    mkdir -p "${disks[@]}"
}

# Runs batchfs with its output in the log, and also in $scratch/output until the next call.
batchfs() {
    local status=0
    "$BATCHFS" "$@" >"$scratch/output" 2>&1 || status=$?
    { echo "\$ batchfs $1 (exit $status)" && cat "$scratch/output"; } >>"$scratch/commands.log"
    return "$status"
}

# exits_with STATUS ARGUMENT...
exits_with() {
    local status=0
    batchfs "${@:2}" || status=$?
    ((status == $1)) || fail "batchfs $2 exited with $status, not $1"
}

# shellcheck disable=SC2120
create_pool() {
    exits_with 0 create "$@" "${disks[@]}"
}

# try_mount MOUNTPOINT OPTIONS DIR...: sets $daemon.
try_mount() {
    mkdir -p "$1"
    remember mount "$1"
    batchfs mount -o "log=$scratch/daemon.log${2:+,$2}" "${@:3}" "$1" || return
    daemon=$(mnt=$1 pool_status .pid) || fail "the new mount gives no status"
    remember_process "$daemon"
}

# mount_pool [-o OPTIONS] [DIR...]: mounts all disks but those named.
mount_pool() {
    local options='' present
    if [[ ${1:-} == -o ]]; then
        options=$2
        shift 2
    fi
    mapfile -t present < <(disks_except "$@")
    mnt=$scratch/mnt
    try_mount "$mnt" "$options" "${present[@]}" || fail "the pool does not mount"
}

unmount_pool() {
    exits_with 0 unmount "$mnt"
}

disks_except() {
    printf '%s\n' "${disks[@]}" | grep -vxF -f <(printf '%s\n' "$@")
}

# replace_disk OLD NEW [OPTION...]
replace_disk() {
    exits_with 0 replace "${@:3}" "$mnt" "$1" "$2"
    disks=("${disks[@]/#"$1"/"$2"}")
}

# pool_status FILTER [JQ_OPTION...]
pool_status() {
    local json
    # 3 and 4 mean degraded and failed, and come with a full answer.
    json=$(timeout 5 "$BATCHFS" status --json "$mnt") || [[ $? == [34] ]] || return 1
    jq --raw-output "${@:2}" "$1" <<<"$json"
}

pool_is() {
    [[ $(pool_status "$@") == true ]]
}

# disk_status PATH FILTER
disk_status() {
    pool_status ".disks[] | select(.path == \$path) | $2" --arg path "$1"
}

disk_is() {
    [[ $(disk_status "$@") == true ]]
}

# await_disk PATH STATE...: until the disk is in any of the states.
await_disk() {
    local states
    states=$(IFS='|' && echo "${*:2}")
    within 30 disk_is "$1" ".state | test(\"^($states)$\")" ||
        fail "disk ${1##*/} is $(disk_status "$1" .state) after 30 s, not $states"
}

await_health() {
    local healthy='.state == "healthy" and .tolerance == .full_tolerance
        and all(.disks[]; .missing_shards == 0 and (.state == "online" or .state == "slow"))'
    within 45 pool_is "$healthy" || {
        batchfs status "$mnt" || true
        fail "the pool is not back at full tolerance after 45 s"
    }
}

# Sets $mirrors to the disks that hold metadata, which are the ones that hurt most to lose.
find_mirrors() {
    mapfile -t mirrors < <(pool_status '.disks[] | select(.metadata) | .path')
    ((${#mirrors[@]})) || fail "status names no disk with metadata"
}
