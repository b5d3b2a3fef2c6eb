//! What filesystems, desktops and file servers leave at the top of a disk. A directory that holds
//! nothing else counts as empty, and the pool never touches any of it.

const NAMES: [&str; 35] = [
    // Filesystems, snapshots and quotas.
    "lost+found",
    ".snapshots",
    ".snapshot",
    "~snapshot",
    ".zfs",
    "aquota.user",
    "aquota.group",
    "aquota.project",
    "quota.user",
    "quota.group",
    // Linux desktops.
    ".Trash",
    ".directory",
    ".xdg-volume-info",
    // Windows.
    "$RECYCLE.BIN",
    "RECYCLER",
    "System Volume Information",
    "desktop.ini",
    "Thumbs.db",
    // macOS.
    ".DS_Store",
    ".Trashes",
    ".fseventsd",
    ".Spotlight-V100",
    ".TemporaryItems",
    ".DocumentRevisions-V100",
    ".VolumeIcon.icns",
    ".metadata_never_index",
    ".apdisk",
    // File servers.
    ".AppleDouble",
    ".recycle",
    "#recycle",
    "#snapshot",
    "@eaDir",
    "@Recycle",
    "@Recently-Snapshot",
    ".@__thumb",
];

pub(super) fn is_litter(name: &str) -> bool {
    // macOS keeps the attributes of NAME in `._NAME`.
    let name = name.strip_prefix("._").unwrap_or(name);
    let is_trash_of_a_user = name.strip_prefix(".Trash-").is_some_and(|user| user.parse::<u32>().is_ok());
    is_trash_of_a_user || NAMES.iter().any(|known| known.eq_ignore_ascii_case(name))
}
