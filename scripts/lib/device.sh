# shellcheck shell=bash disable=SC2154
# Scenarios on the stack that users have: ext4 or XFS, on a loop device, on one file of a modelled
# disk, read through the page cache. Needs scenario.sh.

# shellcheck disable=SC2034
buffered_reads=1
# A little above the smallest XFS.
DEVICE_MIB=320
# A disk has four threads, and the kernel splits some of their reads. A flooded queue holds 128.
QUEUE_MAX=32

# run_on_devices TITLE [ext4|xfs]: runs the caller's `scenario` function, by default on each in turn.
run_on_devices() {
    ((EUID == 0)) || fail "${0##*/} needs root, to set up loop devices and mount them"
    need losetup:mount mkfs.ext4:e2fsprogs mkfs.xfs:xfsprogs
    [[ -w /dev/loop-control ]] || fail "/dev/loop-control is missing or not writable; try modprobe loop"
    case ${2:-} in
    ext4 | xfs)
        filesystem=$2
        run_scenario "$1, under $filesystem"
        ;;
    '')
        find_tools
        local status=0
        for filesystem in ext4 xfs; do
            run_child "$0" "$filesystem"
            ((child_status == 0)) || status=1
        done
        exit "$status"
        ;;
    *) fail "the filesystem must be ext4 or xfs, not $2" ;;
    esac
}

# start_devices COUNT: sets $disks, which `set_disk` takes. They begin without delays.
start_devices() {
    local model loop disk models
    start_model "$1"
    set_all_disks --geometry platter
    models=("${disks[@]}")
    disks=()
    declare -gA loop_of
    for model in "${models[@]}"; do
        truncate --size "${DEVICE_MIB}M" "$model/image"
        # Without direct I/O the loop device would pass on one request at a time, and keep no queue.
        loop=$(losetup --find --show --direct-io=on "$model/image")
        remember loop "$loop"
        make_filesystem "$loop" >>"$scratch/mkfs.log" 2>&1
        disk=$scratch/devices/${model##*/}
        mkdir -p "$disk"
        remember mount "$disk"
        mount -t "$filesystem" "$loop" "$disk"
        disks+=("$disk")
        loop_of[$disk]=${loop##*/}
    done
}

make_filesystem() {
    case $filesystem in
    # Lazy initialisation would keep the disk busy in the background.
    ext4) mkfs.ext4 -q -b 4096 -m 0 -E nodiscard,lazy_itable_init=0,lazy_journal_init=0 "$1" ;;
    xfs) mkfs.xfs -q -K "$1" ;;
    esac
}

# Writes $mnt/random, and sets $busiest to the disk that holds the most of it.
write_random_file() {
    "$LOAD" write "$mnt/random" --mib 128 >/dev/null
    # shellcheck disable=SC2034
    busiest=$("$BATCHFS" locate --json "$mnt/random" |
        jq --raw-output '.blocks | group_by(.disk) | max_by(map(.length) | add)[0].disk')
}

# read_at_random SECONDS [OPTION...]: prints the figures of four buffered readers.
read_at_random() {
    "$LOAD" random "$mnt/random" --buffered --readers 4 --pages 1 --pause-ms 4 --seconds "$@"
}

# Every disk must be answering.
empty_caches() {
    local file
    sync --file-system "${disks[@]}"
    while read -r file; do
        # The daemon may have deleted it since.
        evict "$file" 2>/dev/null || [[ ! -e $file ]]
    done < <(find "$mnt" "${disks[@]}" -type f)
}

# queued_reads DISK: how many reads the kernel has sent to the device, and had no answer to.
queued_reads() {
    local reads _
    read -r reads _ <"/sys/block/${loop_of[$1]}/inflight"
    echo "$reads"
}

# watch_queue DISK PID: until that process ends. Sets $longest_queue, and fails if reads pile up.
watch_queue() {
    local reads
    longest_queue=0
    until has_ended "$2"; do
        reads=$(queued_reads "$1")
        ((reads <= QUEUE_MAX)) || fail "reads pile up: $reads are waiting on disk ${1##*/}"
        ((reads <= longest_queue)) || longest_queue=$reads
        sleep 0.1
    done
    wait "$2" || fail "a read failed"
}
