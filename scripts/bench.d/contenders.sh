# shellcheck shell=bash disable=SC2154
# Each contender's way to make a filesystem of the directories in $disks, and mount it at $mnt.

make_filesystem() {
    mnt=$scratch/mnt
    mkdir "$mnt"
    case $contender in
    batchfs) create_pool ;;
    btrfs-*) make_btrfs "${contender#btrfs-}" ;;
    esac
    mount_filesystem
}

make_btrfs() {
    local disk loop
    loops=()
    for disk in "${disks[@]}"; do
        truncate --size 8G "$disk/image"
        loop=$(losetup --find --show --direct-io=on "$disk/image")
        remember loop "$loop"
        loops+=("$loop")
    done
    # The btrfs manual advises against parity for metadata.
    mkfs.btrfs --quiet --nodiscard --data "$1" --metadata "${1/raid6/raid1c3}" "${loops[@]}" \
        >>"$scratch/mkfs.log" 2>&1
}

# mount_filesystem [BATCHFS_OPTIONS]
mount_filesystem() {
    remember mount "$mnt"
    case $contender in
    batchfs) mount_pool -o "${1:-}" ;;
    btrfs-*) mount -t btrfs -o "nodiscard$(printf ',device=%s' "${loops[@]}")" "${loops[0]}" "$mnt" ;;
    mergerfs) mergerfs -o use_ino,category.create=mfs "$(IFS=: && echo "${disks[*]}")" "$mnt" ;;
    esac
}

unmount_filesystem() {
    case $contender in
    batchfs) unmount_pool ;;
    *) umount "$mnt" ;;
    esac
}

# Empties the kernel's caches of this filesystem and the daemon's own, and nobody else's.
# shellcheck disable=SC2120
remount() {
    unmount_filesystem
    mount_filesystem "${1:-}"
}

# A raid1c3 chunk holds 1 GiB on three disks, so a lone file would leave the other 13 idle. This
# reserves all the space and frees a little of each chunk for the file, as in a well-used filesystem.
spread_file() {
    local piece pieces=$((file_mib / 32)) filler=$mnt/filler extent extents=0
    [[ $contender == btrfs-raid1c3 ]] || return 0
    # Each call makes one extent, and btrfs frees only whole extents.
    while fallocate --offset "$((extents * 32))M" --length 32M "$filler" 2>/dev/null; do
        extents=$((extents + 1))
    done
    for ((piece = 0; piece < pieces; piece++)); do
        extent=$((piece * extents / pieces))
        fallocate --punch-hole --offset "$((extent * 32))M" --length 32M "$filler"
    done
    sync --file-system "$mnt"
    fallocate --length "${file_mib}M" "$1"
    rm "$filler"
    sync --file-system "$mnt"
}

# ranges_on_disk FILE DISK: the parts of the file that a modelled disk holds, as `OFFSET LENGTH`.
ranges_on_disk() {
    case $contender in
    batchfs)
        "$BATCHFS" locate --json "$1" | jq --raw-output --arg disk "$2" \
            '.blocks[] | select(.disk == $disk) | "\(.offset) \(.length)"'
        ;;
    btrfs-*) "$LOAD" find "$scratch/backing/${2##*/}/image" ;;
    esac
}
