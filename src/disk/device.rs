//! Knowing one device under several names.
//!
//! `st_dev` does not say which directories draw on the same free space: each btrfs subvolume, ZFS
//! dataset, overlay and network mount has a number of its own. Nor does it say which fail together,
//! as the partitions and volumes of one drive do.
//!
//! Everything here looks at the disk, and so belongs on the disk's own worker.

use crate::base::mounts::{self, Entry};
use crate::base::sys;
use parking_lot::Mutex;
use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{fs, io};

/// The magic numbers of btrfs, ZFS and overlayfs, which have many `st_dev` for one free space.
const MANY_NUMBERS: [u32; 3] = [0x9123_683E, 0x2FC1_2FC1, 0x794C_7630];
/// The kernel reuses the number of a filesystem that was unmounted, so no answer is kept for good.
const KEPT_FOR: Duration = Duration::from_secs(60);
/// Block devices are not stacked deeper than this.
const LAYERS_MAX: u32 = 16;

/// Finds a directory's [`super::Space::device`], and remembers it, since it is asked for often.
#[derive(Default)]
pub(super) struct SpaceId {
    looked_up: Mutex<Option<LookedUp>>,
    assigned: Mutex<Option<u64>>,
}

#[derive(Clone, Copy)]
struct LookedUp {
    number: u64,
    when: Instant,
    id: u64,
}

impl SpaceId {
    /// `magic` is the filesystem's type, from `statfs`.
    pub(super) fn of(&self, directory: &Path, magic: u32) -> io::Result<u64> {
        let number = fs::metadata(directory)?.dev();
        if let Some(id) = *self.assigned.lock() {
            return Ok(id);
        }
        if !MANY_NUMBERS.contains(&magic) {
            return Ok(number);
        }
        if let Some(known) = *self.looked_up.lock()
            && known.number == number
            && known.when.elapsed() < KEPT_FOR
        {
            return Ok(known.id);
        }
        let id = mounts::holding(directory).map_or(number, |mount| space_id(&storing_mount(mount)));
        *self.looked_up.lock() = Some(LookedUp { number, when: Instant::now(), id });
        Ok(id)
    }

    /// For a remote directory, of which the kernel knows too little.
    pub(super) fn assign(&self, id: u64) {
        *self.assigned.lock() = Some(id);
    }
}

fn space_id(mount: &Entry) -> u64 {
    if mount.filesystem != "zfs" {
        return mount.device;
    }
    let mut hasher = DefaultHasher::new();
    mount.source.split(['/', '@']).next().hash(&mut hasher);
    hasher.finish()
}

/// The mount that takes the writes to `mount`: for an overlay, that of its upper directory.
fn storing_mount(mount: Entry) -> Entry {
    upper_directory(&mount).and_then(|upper| mounts::holding(&upper)).unwrap_or(mount)
}

/// The table gives the path as it was typed, perhaps in another directory or another namespace. So
/// a guess is checked against the overlay, which reports the size and the times of its upper.
fn upper_directory(mount: &Entry) -> Option<PathBuf> {
    if mount.filesystem != "overlay" {
        return None;
    }
    let typed = PathBuf::from(mount.option("upperdir")?);
    if typed.is_absolute() {
        let blocks = |path: &Path| sys::statfs(path).ok().map(|stat| stat.f_blocks);
        return (blocks(&typed)? == blocks(&mount.point)?).then_some(typed);
    }
    let changed = |path: &Path| fs::metadata(path).ok().map(|stat| (stat.ctime(), stat.ctime_nsec()));
    let mut guesses = mount.point.ancestors().skip(1).map(|base| base.join(&typed));
    guesses.find(|guess| changed(guess).is_some_and(|time| Some(time) == changed(&mount.point)))
}

/// Something that holds bytes, and fails as a whole.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Medium {
    /// A whole drive, by the kernel's name for it.
    Drive(String),
    /// The file behind a loop device. It stands for a drive, wherever it lies.
    Image { device: u64, inode: u64 },
    /// Whatever is behind one [`super::Space::device`].
    Space(u64),
}

/// What lies beneath a directory.
#[derive(Debug, Default)]
pub(crate) struct Device {
    /// Where the filesystem that holds the directory is mounted.
    pub mountpoint: Option<PathBuf>,
    /// The machine, if that is a network filesystem.
    pub server: Option<String>,
    /// The drives that it is stored on, as far as sysfs tells.
    pub media: BTreeSet<Medium>,
}

impl Device {
    pub(crate) fn beneath(directory: &Path) -> Self {
        let Some(mount) = mounts::holding(directory) else { return Self::default() };
        let mut device = Self { mountpoint: Some(mount.point.clone()), server: server(&mount), ..Self::default() };
        for block in block_devices(&storing_mount(mount)) {
            add_media(&block, LAYERS_MAX, &mut device.media);
        }
        device
    }
}

fn server(mount: &Entry) -> Option<String> {
    match mount.filesystem.as_str() {
        "nfs" | "nfs4" | "cifs" | "smb3" => Some(mount.option("addr")?.to_string_lossy().into_owned()),
        // The source is [USER@]HOST:PATH, with an IPv6 address in brackets.
        "fuse.sshfs" => {
            let (login, _) = mount.source.split_once("]:").or_else(|| mount.source.split_once(':'))?;
            Some(login.rsplit('@').next()?.trim_start_matches('[').to_lowercase())
        }
        _ => None,
    }
}

fn block_by_number(device: u64) -> PathBuf {
    format!("/sys/dev/block/{}:{}", libc::major(device), libc::minor(device)).into()
}

fn children(folder: &Path) -> Vec<PathBuf> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path()).collect()
}

/// The folders in sysfs of the block devices that a filesystem was mounted from.
fn block_devices(mount: &Entry) -> Vec<PathBuf> {
    let kernel_name = |node: &str| {
        let real = fs::canonicalize(node).unwrap_or_else(|_| node.into());
        real.file_name().map(OsStr::to_owned)
    };
    match mount.filesystem.as_str() {
        // The source is only one of its devices.
        "btrfs" => {
            let Some(name) = kernel_name(&mount.source) else { return Vec::new() };
            let mut lists = children(Path::new("/sys/fs/btrfs")).into_iter().map(|folder| folder.join("devices"));
            lists.find(|list| list.join(&name).exists()).map_or_else(Vec::new, |list| children(&list))
        }
        "bcachefs" => {
            let names = mount.source.split(':').filter_map(kernel_name);
            names.map(|name| Path::new("/sys/class/block").join(name)).collect()
        }
        _ => vec![block_by_number(mount.device)],
    }
}

/// Follows a block device down through partitions, device-mapper, md and loop devices.
fn add_media(block: &Path, layers_left: u32, media: &mut BTreeSet<Medium>) {
    let (Ok(block), Some(layers_left)) = (fs::canonicalize(block), layers_left.checked_sub(1)) else { return };
    let mut below = children(&block.join("slaves"));
    if block.join("partition").exists() {
        below.extend(block.parent().map(Path::to_owned));
    }
    match backing_file(&block) {
        Some(file) if file.file_type().is_block_device() => below.push(block_by_number(file.rdev())),
        Some(file) => {
            media.insert(Medium::Image { device: file.dev(), inode: file.ino() });
        }
        None if below.is_empty() => {
            media.insert(Medium::Drive(block.file_name().unwrap_or_default().to_string_lossy().into_owned()));
        }
        None => {}
    }
    for lower in below {
        add_media(&lower, layers_left, media);
    }
}

fn backing_file(block: &Path) -> Option<fs::Metadata> {
    let line = fs::read(block.join("loop/backing_file")).ok()?;
    fs::metadata(OsStr::from_bytes(line.strip_suffix(b"\n")?)).ok()
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::os::unix::fs::symlink;

    fn mount(number: u32, filesystem: &str, source: &str, options: &str) -> Entry {
        Entry::parse(format!("9 1 0:{number} / /m rw - {filesystem} {source} {options}").as_bytes()).unwrap()
    }

    #[test]
    fn the_datasets_of_one_zfs_pool_share_their_space() {
        let id = |number, dataset| space_id(&mount(number, "zfs", dataset, "rw"));
        assert_eq!(id(50, "tank"), id(51, "tank/a/b"));
        assert_ne!(id(51, "tank/a"), id(52, "tank2/a"));
    }

    #[test]
    fn servers_are_read_from_the_table() {
        for (filesystem, source, options, expected) in [
            ("fuse.sshfs", "ann@Nas:/srv/a@b:c", "rw", Some("nas")),
            ("fuse.sshfs", "[::1]:", "rw", Some("::1")),
            ("nfs4", "nas:/a", "rw,clientaddr=192.0.2.1,addr=192.0.2.7", Some("192.0.2.7")),
            ("tmpfs", "a:b", "rw", None),
        ] {
            assert_eq!(server(&mount(50, filesystem, source, options)).as_deref(), expected, "{source}");
        }
    }

    #[test]
    fn volumes_and_partitions_lead_to_their_drives() {
        let top = tempfile::tempdir().unwrap();
        let at = |name: &str| top.path().join(name);
        for folder in ["sda/sda1", "sda/sda2", "sdb/slaves", "md0/slaves", "dm-0/slaves"] {
            fs::create_dir_all(at(folder)).unwrap();
        }
        fs::write(at("sda/sda1/partition"), "1\n").unwrap();
        fs::write(at("sda/sda2/partition"), "2\n").unwrap();
        for (lower, link) in [("sda/sda2", "md0/slaves/sda2"), ("sdb", "md0/slaves/sdb"), ("md0", "dm-0/slaves/md0")] {
            symlink(at(lower), at(link)).unwrap();
        }
        for (block, drives) in [("sda/sda1", &["sda"][..]), ("dm-0", &["sda", "sdb"])] {
            let mut media = BTreeSet::new();
            add_media(&at(block), LAYERS_MAX, &mut media);
            assert_eq!(media, drives.iter().map(|name| Medium::Drive(name.to_string())).collect(), "{block}");
        }
    }
}
