# shellcheck shell=bash source-path=SCRIPTDIR
# What the failure scenarios share: files with known checksums, and ways to judge a pool by them.

source "$(dirname "${BASH_SOURCE[0]}")/common.sh"
source "$repository/scripts/lib/supervise.sh"
source "$repository/scripts/lib/model.sh"
source "$repository/scripts/lib/pool.sh"
source "$repository/scripts/lib/traffic.sh"

# run_scenario TITLE: runs the caller's `scenario` function.
run_scenario() {
    echo "${0##*/}: $1"
    need jq:jq fusermount3:fuse3 pgrep:procps
    [[ -w /dev/fuse ]] || fail "/dev/fuse is missing or not writable"
    find_tools
    supervise "${TIME_LIMIT_SECONDS:-120}" scenario
}

checksum() {
    local line
    line=$(sha256sum) && echo "${line%% *}"
}

# The bytes come from the disks: O_DIRECT bypasses both the kernel's cache and the daemon's. Where a
# scenario sets $buffered_reads, the file leaves the cache and is then read as most programs read.
checksum_in_pool() {
    if [[ ${buffered_reads:-} ]]; then
        evict "$mnt/$1" && checksum <"$mnt/$1"
    else
        dd if="$mnt/$1" iflag=direct bs=1M status=none | checksum
    fi
}

# evict FILE: drops its clean pages from the page cache, and leaves everybody else's.
evict() {
    dd if="$1" iflag=nocache count=0 status=none
}

# store NAME SOURCE: copies a file in. Only once it is fsynced does it count as promised.
store() {
    local sum
    sum=$(checksum <"$2") &&
        dd if="$2" of="$mnt/$1" bs=1M conv=fsync status=none &&
        sync "$(dirname "$mnt/$1")" &&
        echo "$sum $1" >>"$scratch/promised"
}

# store_random NAME BYTES
store_random() {
    local source=$scratch/source.$BASHPID
    head -c "$2" /dev/urandom >"$source" && store "$1" "$source"
}

# Withdraws the promise for a file that is about to be removed or overwritten.
forget() {
    awk -v name="$1" '$2 != name' "$scratch/promised" >"$scratch/promised.new"
    mv "$scratch/promised.new" "$scratch/promised"
}

# populate DIRECTORY [MIB]: one large file, by default of a few segments, and many smaller ones.
populate() {
    local bytes text
    mkdir "$mnt/$1"
    store_random "$1/large" $((${2:-40} * 1048576 + 123)) || fail "cannot write $1/large"
    for bytes in 0 1 4095 4096 4097 70000 1048576 3000001; do
        store_random "$1/$bytes" "$bytes" || fail "cannot write $1/$bytes"
    done
    for text in "$repository"/scripts/lib/*; do
        store "$1/${text##*/}" "$text" || fail "cannot write $1/${text##*/}"
    done
}

verify_file() {
    local found
    found=$(checksum_in_pool "$2") || fail "cannot read $2"
    [[ $found == "$1" ]] || fail "$2 has the wrong contents"
}

# verify_listing PROMISED
verify_listing() {
    local missing
    find "$mnt" -type f -printf '%P\n' | sort >"$scratch/listed" || fail "cannot list the pool"
    missing=$(cut -d ' ' -f 2 "$1" | sort | comm -23 - "$scratch/listed")
    [[ -z $missing ]] || fail "missing from the listing: $missing"
}

# Every promised file is listed and intact. Sets $verified to their number.
verify_files() {
    local sum name
    # A copy, since a writer may be adding to the list.
    cp "$scratch/promised" "$scratch/verifying"
    verify_listing "$scratch/verifying"
    verified=0
    while read -r sum name; do
        verify_file "$sum" "$name"
        verified=$((verified + 1))
    done <"$scratch/verifying"
    ((verified > 0)) || fail "there was nothing to verify"
}

# prove_redundancy DIR...: with the pool unmounted, `check` is content, and the files can be read
# without as many disks as the pool tolerates. The named disks stay, and so must do their part.
# shellcheck disable=SC2120
prove_redundancy() {
    local tolerance absent
    tolerance=$(pool_status .full_tolerance)
    find_mirrors
    unmount_pool
    exits_with 0 check "${disks[@]}"
    mapfile -t -n "$tolerance" absent < <(
        printf '%s\n' "${mirrors[@]}" "${disks[@]}" | awk '!seen[$0]++' |
            grep -vxF -f <(printf '%s\n' "$@")
    )
    mount_pool -o ro "${absent[@]}"
    verify_files
    unmount_pool
    say "check finds the pool sound, and all $verified files read with ${#absent[@]} other disk(s) away"
}

# fingerprint DIR...: changes if any name, byte or modification time in the directories does.
fingerprint() {
    {
        find "$@" -printf '%p %T@\n'
        find "$@" -type f -exec cksum {} +
    } | sort | checksum
}

# mount_is_refused REASON DIR...: the mount fails, with a message that matches the pattern REASON.
mount_is_refused() {
    if try_mount "$scratch/refused" '' "${@:2}"; then
        fail "a mount that should be refused went ahead"
    fi
    grep -qE -e "$1" "$scratch/output" || fail "the mount was refused for the wrong reason"
}
