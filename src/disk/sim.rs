//! Simulated disks that keep what was written apart from what was synced, names included.
//!
//! One [`Machine`] holds them all, so that a power cut strikes them at the same instant. Everything
//! follows from its seed.

use super::store::folder_of;
use super::{Disk, Inodes, Space};
use parking_lot::{Mutex, MutexGuard};
use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;

const SECTOR: usize = 512;
const BLOCK: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    PowerCut,
    /// The process dies, and the kernel keeps what it had not synced, for a later cut to lose.
    Kill,
    /// The next sync fails, and as on Linux the bytes stay readable but are never written.
    FailSync,
    /// The disk that is being written drops off its bus.
    Vanish,
}

/// What a read yields, with no error, in place of the second half of its bytes.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Mishap {
    Nothing,
    Zeros,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    Change,
    Sync,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum SyncOutcome {
    Works,
    Fails,
}

#[derive(Clone, Default)]
struct File {
    bytes: Vec<u8>,
    synced: usize,
    dropped: Vec<Range<usize>>,
    unreadable: bool,
}

/// A name that comes to mean a file or nothing, and a name that goes at the same instant.
#[derive(Clone)]
struct Naming {
    name: String,
    file: Option<usize>,
    instead_of: Option<String>,
}

impl Naming {
    fn apply(&self, names: &mut BTreeMap<String, usize>) {
        if let Some(old) = &self.instead_of {
            names.remove(old);
        }
        match self.file {
            Some(file) => names.insert(self.name.clone(), file),
            None => names.remove(&self.name),
        };
    }
}

#[derive(Clone, Default)]
pub(crate) struct Medium {
    files: BTreeMap<usize, File>,
    names: BTreeMap<String, usize>,
    synced_names: BTreeMap<String, usize>,
    unsynced: Vec<Naming>,
    open: BTreeMap<String, usize>,
    pub capacity: u64,
    pub absent: bool,
    /// The most files that it can hold, if that is limited.
    pub inodes: Option<u64>,
    /// A limit on its bytes that [`Disk::space`] does not show.
    pub quota: Option<u64>,
    /// As behind sshfs: syncing a folder does nothing, and says that it worked.
    pub ignores_folder_syncs: bool,
    /// As behind sshfs when its link breaks: what becomes of the next reads of more than a block,
    /// the last first. With any of these the disk counts as remote from then on.
    pub mishaps: Option<Vec<Mishap>>,
    /// The most bytes that one sync has had to write.
    pub largest_sync: usize,
}

impl Medium {
    fn rename(&mut self, naming: Naming) {
        naming.apply(&mut self.names);
        self.unsynced.push(naming);
    }

    fn file(&mut self, name: &str) -> io::Result<&mut File> {
        self.names.get(name).and_then(|file| self.files.get_mut(file)).ok_or(ErrorKind::NotFound.into())
    }

    fn open_file(&mut self, name: &str) -> io::Result<&mut File> {
        self.open.get(name).and_then(|file| self.files.get_mut(file)).ok_or(io::Error::other("not open"))
    }

    /// A journalling filesystem makes a file's name durable with the file, and all older names too.
    fn sync_name_of(&mut self, file: usize) {
        let Some(last) = self.unsynced.iter().rposition(|naming| naming.file == Some(file)) else { return };
        for naming in self.unsynced.drain(..=last) {
            naming.apply(&mut self.synced_names);
        }
    }

    pub(crate) fn file_count(&self) -> u64 {
        self.names.len() as u64
    }

    /// Files take whole blocks.
    pub(crate) fn used(&self) -> u64 {
        self.contents().map(|(_, bytes)| bytes.len().next_multiple_of(BLOCK) as u64).sum()
    }

    pub(crate) fn contents(&self) -> impl Iterator<Item = (&str, &[u8])> {
        self.names.iter().map(|(name, file)| (name.as_str(), &self.files[file].bytes[..]))
    }

    /// Greater for files that were made later.
    pub(crate) fn birth(&self, name: &str) -> usize {
        self.names[name]
    }

    /// Changes a file behind the pool's back.
    pub(crate) fn tamper(&mut self, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
        let file = self.file(name).unwrap();
        change(&mut file.bytes);
        file.synced = file.synced.min(file.bytes.len());
    }

    /// As if it lay on bad sectors.
    pub(crate) fn make_unreadable(&mut self, name: &str) {
        self.file(name).unwrap().unreadable = true;
    }

    pub(crate) fn delete(&mut self, name: &str) {
        self.names.remove(name);
        self.synced_names.remove(name);
    }

    pub(crate) fn erase(&mut self) {
        let Self { capacity, absent, inodes, quota, ignores_folder_syncs, .. } = *self;
        *self = Self { capacity, absent, inodes, quota, ignores_folder_syncs, ..Self::default() };
    }

    /// Each unsynced name and sector lands or not by itself, and a torn file may hold anything.
    fn lose_power(&mut self, rng: &mut fastrand::Rng) {
        let luck = [0, 50, 90][rng.usize(..3)];
        for naming in self.unsynced.drain(..) {
            if rng.u8(..100) < luck {
                naming.apply(&mut self.synced_names);
            }
        }
        self.names.clone_from(&self.synced_names);
        self.open.clear();
        let named: BTreeSet<_> = self.names.values().collect();
        self.files.retain(|file, _| named.contains(file));
        for file in self.files.values_mut() {
            if rng.bool() {
                file.bytes.truncate(rng.usize(file.synced..=file.bytes.len()));
            }
            for sector in file.bytes[file.synced..].chunks_mut(SECTOR) {
                match rng.u8(..100) {
                    draw if draw < luck => {}
                    draw if draw % 2 == 0 => sector.fill(0),
                    _ => rng.fill(sector),
                }
            }
            file.synced = file.bytes.len();
            for range in file.dropped.drain(..) {
                let len = file.bytes.len();
                file.bytes[range.start.min(len)..range.end.min(len)].fill(0);
            }
        }
    }
}

pub(crate) struct World {
    pub media: Vec<Medium>,
    pub rng: fastrand::Rng,
    /// Faults to come, each after this many more changes.
    pub armed: Vec<(u32, Fault)>,
    pub stopped: Option<Fault>,
    /// The disks that have suffered since the pool was last whole, and how many may.
    pub hurt: BTreeSet<usize>,
    pub hurt_max: usize,
    /// Syncs of names that begin like this do nothing, to show that the simulation would notice.
    pub omitted_sync: Option<&'static str>,
    /// Whether disks that are added from now on ignore syncs of folders.
    pub ignores_folder_syncs: bool,
    /// Such disks deny it, to show that the simulation would notice.
    pub hides_ignored_syncs: bool,
    /// Called, with no lock held, before each shard is deleted.
    pub before_deleting_shard: Option<Arc<dyn Fn() + Send + Sync>>,
    /// Calls to disks give way to other threads at random, to stir the order in which those run.
    pub jitters: bool,
    pub changes: u64,
    pub read_bytes: u64,
    files_made: usize,
    /// Counts restarts, so that what is left of a dead process can do nothing.
    life: u64,
}

impl World {
    /// Counts a disk as hurt, unless that would go past the tolerance.
    pub(crate) fn may_hurt(&mut self, disk: usize) -> bool {
        if self.hurt.len() < self.hurt_max {
            self.hurt.insert(disk);
        }
        self.hurt.contains(&disk)
    }

    pub(crate) fn restart(&mut self, after: Fault) {
        for medium in &mut self.media {
            medium.open.clear();
            if after == Fault::PowerCut {
                medium.lose_power(&mut self.rng);
            }
        }
        self.stopped = None;
        self.life += 1;
        self.armed.clear();
    }

    /// Lets the faults that are due strike a change to `disk`.
    fn strike(&mut self, disk: usize, step: Step) -> SyncOutcome {
        self.changes += 1;
        for (left, _) in &mut self.armed {
            *left = left.saturating_sub(1);
        }
        let due =
            self.armed.iter().position(|&(left, fault)| left == 0 && (step == Step::Sync || fault != Fault::FailSync));
        let Some(due) = due else { return SyncOutcome::Works };
        let (_, fault) = self.armed.remove(due);
        match fault {
            Fault::FailSync if self.may_hurt(disk) => return SyncOutcome::Fails,
            Fault::Vanish if self.may_hurt(disk) => {
                self.media[disk].lose_power(&mut self.rng);
                self.media[disk].absent = true;
            }
            Fault::PowerCut | Fault::Kill => self.stopped = Some(fault),
            Fault::FailSync | Fault::Vanish => {}
        }
        SyncOutcome::Works
    }
}

#[derive(Clone)]
pub(crate) struct Machine(Arc<Mutex<World>>);

impl Machine {
    pub(crate) fn new(seed: u64) -> Self {
        let (armed, hurt, rng) = (Vec::new(), BTreeSet::new(), fastrand::Rng::with_seed(seed));
        let world = World {
            media: Vec::new(),
            rng,
            armed,
            stopped: None,
            hurt,
            hurt_max: 0,
            omitted_sync: None,
            ignores_folder_syncs: false,
            hides_ignored_syncs: false,
            before_deleting_shard: None,
            jitters: false,
            changes: 0,
            read_bytes: 0,
            files_made: 0,
            life: 0,
        };
        Self(Arc::new(world.into()))
    }

    pub(crate) fn world(&self) -> MutexGuard<'_, World> {
        self.0.lock()
    }

    pub(crate) fn add_medium(&self, capacity: u64) -> usize {
        let world = &mut *self.world();
        world.media.push(Medium { capacity, ignores_folder_syncs: world.ignores_folder_syncs, ..Medium::default() });
        world.media.len() - 1
    }

    pub(crate) fn disk(&self, index: usize) -> Arc<dyn Disk> {
        Arc::new(SimDisk { machine: self.clone(), index, life: self.world().life })
    }
}

struct SimDisk {
    machine: Machine,
    index: usize,
    life: u64,
}

impl SimDisk {
    fn reach(&self) -> io::Result<MutexGuard<'_, World>> {
        let mut world = self.machine.world();
        if world.jitters && world.rng.u8(..8) == 0 {
            MutexGuard::unlocked(&mut world, std::thread::yield_now);
        }
        let is_there = world.stopped.is_none() && world.life == self.life && !world.media[self.index].absent;
        is_there.then_some(world).ok_or(io::Error::from_raw_os_error(libc::EIO))
    }

    fn look<T>(&self, look: impl FnOnce(&mut Medium) -> io::Result<T>) -> io::Result<T> {
        look(&mut self.reach()?.media[self.index])
    }

    fn change(&self, change: impl FnOnce(&mut Medium) -> io::Result<()>) -> io::Result<()> {
        self.reach()?.strike(self.index, Step::Change);
        self.look(change)
    }

    /// `sync` is told whether it fails.
    fn syncing(&self, name: &str, sync: impl FnOnce(&mut Medium, SyncOutcome) -> io::Result<()>) -> io::Result<()> {
        let outcome = self.reach()?.strike(self.index, Step::Sync);
        if !self.reach()?.omitted_sync.is_some_and(|prefix| name.starts_with(prefix)) {
            self.look(|medium| sync(medium, outcome))?;
        }
        if outcome == SyncOutcome::Fails { Err(io::Error::from_raw_os_error(libc::EIO)) } else { Ok(()) }
    }
}

impl Disk for SimDisk {
    fn read(&self, name: &str, offset: u64, out: &mut [u8]) -> io::Result<usize> {
        self.reach()?.read_bytes += out.len() as u64;
        self.look(|medium| {
            if medium.file(name)?.unreadable {
                return Err(io::Error::from_raw_os_error(libc::EIO));
            }
            let len = io::Read::read(&mut medium.file(name)?.bytes.get(offset as usize..).unwrap_or_default(), out)?;
            let Some(mishaps) = medium.mishaps.as_mut().filter(|_| len > BLOCK) else { return Ok(len) };
            match mishaps.pop() {
                Some(Mishap::Nothing) => return Ok(len / 2),
                Some(Mishap::Zeros) => out[len / 2..].fill(0),
                None => {}
            }
            Ok(len)
        })
    }

    fn is_remote(&self) -> bool {
        self.machine.world().media[self.index].mishaps.is_some()
    }

    fn resize(&self, name: &str, len: u64) -> io::Result<()> {
        if self.len(name).is_err() {
            self.create(name)?;
            self.close(name);
        }
        self.change(|medium| {
            let free = medium.capacity.min(medium.quota.unwrap_or(u64::MAX)).saturating_sub(medium.used());
            let file = medium.file(name)?;
            let granted = (len as usize).min(file.bytes.len() + free as usize / BLOCK * BLOCK);
            file.bytes.resize(granted, 0);
            file.synced = granted;
            if granted < len as usize { Err(io::Error::from_raw_os_error(libc::ENOSPC)) } else { Ok(()) }
        })
    }

    fn create(&self, name: &str) -> io::Result<()> {
        let file = {
            let mut world = self.reach()?;
            world.files_made += 1;
            world.files_made
        };
        self.change(|medium| {
            if medium.names.contains_key(name) {
                return Err(ErrorKind::AlreadyExists.into());
            }
            if medium.inodes.is_some_and(|inodes| medium.file_count() >= inodes) {
                return Err(io::Error::from_raw_os_error(libc::ENOSPC));
            }
            medium.files.insert(file, File::default());
            medium.open.insert(name.into(), file);
            medium.rename(Naming { name: name.into(), file: Some(file), instead_of: None });
            Ok(())
        })
    }

    fn append(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.change(|medium| {
            let end = offset as usize + bytes.len();
            let used = medium.used() + (end.next_multiple_of(BLOCK) - (offset as usize).next_multiple_of(BLOCK)) as u64;
            if !bytes.is_empty() && used > medium.capacity {
                return Err(io::Error::from_raw_os_error(libc::ENOSPC));
            }
            if !bytes.is_empty() && medium.quota.is_some_and(|quota| used > quota) {
                return Err(io::Error::from_raw_os_error(libc::EDQUOT));
            }
            let file = medium.open_file(name)?;
            // Tampering may have cut the file, and then the write leaves a hole.
            assert!(file.bytes.len() <= offset as usize, "{name} is overwritten");
            file.bytes.resize(offset as usize, 0);
            file.bytes.extend(bytes);
            Ok(())
        })
    }

    fn sync(&self, name: &str) -> io::Result<()> {
        self.syncing(name, |medium, outcome| {
            medium.file(name)?;
            let file = medium.open_file(name)?;
            if outcome == SyncOutcome::Fails {
                file.dropped.push(file.synced..file.bytes.len());
            }
            let written = file.bytes.len() - file.synced;
            file.synced = file.bytes.len();
            medium.largest_sync = medium.largest_sync.max(written);
            if medium.ignores_folder_syncs && outcome == SyncOutcome::Works {
                medium.sync_name_of(medium.open[name]);
            }
            Ok(())
        })
    }

    fn close(&self, name: &str) {
        if let Ok(mut world) = self.reach() {
            world.media[self.index].open.remove(name);
        }
    }

    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        self.syncing(&format!("folder {folder}"), |medium, outcome| {
            if medium.ignores_folder_syncs || outcome == SyncOutcome::Fails {
                return Ok(());
            }
            for naming in medium.unsynced.extract_if(.., |naming| folder_of(&naming.name) == folder) {
                naming.apply(&mut medium.synced_names);
            }
            Ok(())
        })
    }

    fn syncs_folders(&self) -> bool {
        let world = self.machine.world();
        world.hides_ignored_syncs || !world.media[self.index].ignores_folder_syncs
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.change(|medium| {
            let file = *medium.names.get(from).ok_or(ErrorKind::NotFound)?;
            medium.rename(Naming { name: to.into(), file: Some(file), instead_of: Some(from.into()) });
            if let Some(open) = medium.open.remove(from) {
                medium.open.insert(to.into(), open);
            }
            Ok(())
        })
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let hook = self.reach()?.before_deleting_shard.clone();
        if let Some(hook) = hook.filter(|_| name.starts_with("data/")) {
            hook();
        }
        self.change(|medium| {
            medium.open.remove(name);
            medium.rename(Naming { name: name.into(), file: None, instead_of: None });
            Ok(())
        })
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        let prefix = if folder.is_empty() { String::new() } else { format!("{folder}/") };
        self.look(|medium| {
            let children = medium.names.keys().filter_map(|name| name.strip_prefix(&prefix)?.split('/').next());
            Ok(children.collect::<BTreeSet<_>>().into_iter().map(String::from).collect())
        })
    }

    fn len(&self, name: &str) -> io::Result<u64> {
        self.look(|medium| Ok(medium.file(name)?.bytes.len() as u64))
    }

    fn space(&self) -> io::Result<Space> {
        let device = self.index as u64;
        self.look(|medium| {
            Ok(Space {
                free: medium.capacity.saturating_sub(medium.used()),
                total: medium.capacity,
                inodes: medium.inodes.map(|total| Inodes { free: total.saturating_sub(medium.file_count()), total }),
                device,
                local: true,
            })
        })
    }
}
