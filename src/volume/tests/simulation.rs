//! The fault simulator: random work on a pool while the power is cut and its disks fail.
//!
//! After each cut the pool must mount, pass `check`, and equal the model as it was at some moment
//! since the last commit that returned. That covers "all that was fsynced is there" and "renames are
//! atomic" at once. Parity could hide a fault, so a disk that was not hurt must also hold no damage.
//! `BATCHFS_SIM_CUTS` sets the length of the run, `BATCHFS_SIM_SEED` its first seed.

use super::model::Model;
use super::{DISK_BYTES, Setup, faults, medium_of, new_disk_of, open};
use crate::base::error::{Error, Kind, Result};
use crate::disk::sim::{Fault, Machine};
use crate::maintenance::Care;
use crate::meta::MergeGoal;
use crate::pool::{Newcomer, Placement, SegmentId};
use crate::reclaim::Pressure;
use crate::report::Health;
use crate::volume::Volume;
use fastrand::Rng;
use std::collections::BTreeMap;
use std::time::Duration;

const CUTS_PER_POOL: u64 = 25;
const LOST: Kind = Kind::Posix(libc::EDOM);
const DISKS_MAX: usize = 22;
const SETUPS: [Setup; 13] = [
    Setup::new("grid:3x3", 1, 16),
    Setup::new("groups:1x1", 0, 2),
    Setup::new("groups:1x4", 1, 6),
    Setup::new("grid:2x2", 1, 12),
    Setup::new("groups:1x2", 1, 7),
    Setup { placement: Placement::Fixed, ..Setup::new("groups:2x3", 2, 11) },
    Setup { domains: 4, ..Setup::new("grid:2x3", 1, 16) },
    Setup::new("grid:3x3", 1, 8),
    Setup { domains: 2, unequal: true, ..Setup::new("groups:1x4", 1, 6) },
    Setup { domains: 2, unequal: true, ..Setup::new("groups:1x10", 1, 12) },
    Setup { unequal: true, ..Setup::new("groups:1x2", 1, 9) },
    Setup { ignores_folder_syncs: true, ..Setup::new("groups:1x4", 1, 6) },
    Setup { ignores_folder_syncs: true, domains: 2, unequal: true, ..Setup::new("grid:2x2", 1, 10) },
];
/// Each with its tolerance when it is not folded.
const RESHAPES: [(&str, usize, usize, usize); 4] =
    [("groups:1x1", 0, 2, 1), ("groups:1x2", 1, 4, 2), ("grid:2x2", 1, 9, 3), ("grid:3x3", 1, 16, 3)];

/// A safeguard that is taken out, to show that the simulation would notice.
#[derive(Clone, Copy, Debug)]
enum Sabotage {
    /// Syncs of names that begin like this do nothing.
    OmitSync(&'static str),
    TrustFolderSyncs,
}

struct Run {
    setup: Setup,
    machine: Machine,
    rng: Rng,
    model: Model,
    /// Every state since the last commit, any of which a crash may leave.
    history: Vec<Model>,
    /// What was under way, so that the test can tell where the cuts fell.
    doing: &'static str,
}

impl Run {
    fn new(seed: u64) -> Self {
        let setup = SETUPS[seed as usize % SETUPS.len()];
        let (machine, volume) = setup.create(seed);
        machine.world().hurt_max = volume.report().full_tolerance;
        volume.close().unwrap();
        Self {
            setup,
            machine,
            rng: Rng::with_seed(!seed),
            model: Model::default(),
            history: vec![Model::default()],
            doing: "",
        }
    }

    fn stopped(&self) -> Option<Fault> {
        self.machine.world().stopped
    }

    fn arm(&mut self, within: u32) {
        let stop = if self.rng.u8(..5) == 0 { Fault::Kill } else { Fault::PowerCut };
        self.machine.world().armed.push((self.rng.u32(1..=within), stop));
    }

    /// One life of the daemon, from a mount to its death.
    fn live(&mut self) -> Result<()> {
        self.meddle();
        for fault in [Fault::FailSync, Fault::Vanish, Fault::FailSync] {
            let after = self.rng.u32(1..3000);
            self.machine.world().armed.push((after, fault));
        }
        if self.rng.u8(..4) == 0 {
            self.doing = "reading";
            let changes = self.machine.world().changes;
            let volume = open(&self.machine, true)?;
            self.recognise(&volume)?;
            volume.close()?;
            assert_eq!(self.machine.world().changes, changes, "a read-only mount wrote");
        }
        if self.rng.u8(..6) == 0 {
            self.arm(300);
        }
        self.doing = "recovery";
        let volume = open(&self.machine, false)?;
        self.model = self.recognise(&volume)?;
        self.history = vec![self.model.clone()];
        let calm_steps = self.rng.u32(..120);
        for step in 0.. {
            if step == calm_steps {
                let within = [20, 100, 600][self.rng.usize(..3)];
                self.arm(within);
            }
            self.step(&volume)?;
            if self.stopped().is_some() {
                break;
            }
            if step > calm_steps && self.rng.u8(..100) == 0 {
                self.doing = "unmounting";
                volume.close()?;
                self.committed();
                break;
            }
        }
        Ok(())
    }

    fn recognise(&self, volume: &Volume) -> Result<Model> {
        let (found, faults) = (Model::of(volume)?, faults(volume));
        if let Some(fault) = faults.first() {
            return Err(lost(format!("check: {fault}")));
        }
        if !self.history.contains(&found) {
            return Err(lost("the files are in no state since the last commit".into()));
        }
        // `check` has just read every shard, and counted what it found against the disk.
        for queue in volume.pool.members.attached_disks().iter().map(|attached| &attached.queue) {
            if queue.errors().total() > 0 && !self.machine.world().hurt.contains(&medium_of(queue)) {
                return Err(lost(format!("{:?} was not hurt, and has {:?}", queue.path, queue.errors())));
            }
        }
        Ok(found)
    }

    /// A disk like the pool's others, and often in a domain that is new.
    fn newcomers(&mut self, volume: &Volume, count: usize) -> Vec<Newcomer> {
        let domain = (self.setup.domains > 0).then(|| format!("host{}", self.rng.usize(1..self.setup.domains + 3)));
        let bytes = if self.setup.unequal { DISK_BYTES * self.rng.u64(1..8) } else { DISK_BYTES };
        (0..count).map(|_| new_disk_of(&self.machine, volume, bytes, domain.clone())).collect()
    }

    fn committed(&mut self) {
        self.history = vec![self.model.clone()];
    }

    /// What happens to the disks while the machine is off.
    fn meddle(&mut self) {
        let mut world = self.machine.world();
        for _ in 0..self.rng.usize(..4) {
            let disk = self.rng.usize(..world.media.len());
            if world.media[disk].absent {
                world.media[disk].absent = false;
            } else if world.may_hurt(disk) {
                let medium = &mut world.media[disk];
                let names: Vec<_> =
                    medium.contents().filter(|(_, bytes)| !bytes.is_empty()).map(|(name, _)| name.to_owned()).collect();
                match (self.rng.u8(..8), self.rng.choice(&names)) {
                    (0, _) => medium.erase(),
                    (1, Some(name)) => medium.delete(name),
                    (2, Some(name)) => medium.tamper(name, |bytes| bytes.truncate(self.rng.usize(..bytes.len()))),
                    (3, _) => {
                        names.iter().for_each(|name| medium.tamper(name, |bytes| *self.rng.choice(bytes).unwrap() ^= 4))
                    }
                    _ => medium.absent = true,
                }
            }
        }
    }

    fn step(&mut self, volume: &std::sync::Arc<Volume>) -> Result<()> {
        let draw = self.rng.u8(..100);
        self.doing = match draw {
            0..70 => "writing",
            70..84 => "committing",
            84..89 => "flushing",
            89..94 => "cleaning",
            94..98 => "rebuilding",
            _ => "reshaping",
        };
        if draw >= 84 {
            // The daemon's background threads wait for this.
            volume.storage.committer.require_epoch()?;
        }
        match draw {
            0..70 => {
                self.model.step(volume, &mut self.rng)?;
                self.history.push(self.model.clone());
            }
            70..82 => volume.storage.committer.commit().map(|()| self.committed())?,
            82..84 => volume.storage.committer.checkpoint().map(|()| self.committed())?,
            84..87 => _ = volume.storage.flusher.flush_one()?,
            87..89 => volume.storage.flusher.flush_all()?,
            89..92 => {
                _ = volume
                    .reclaim
                    .remover
                    .remove_orphans()
                    .and_then(|()| volume.reclaim.deleter.delete_dead())
                    .and_then(|()| volume.reclaim.cleaner.clean(Pressure::Full))?
            }
            92..94 => self.unless_hurt(volume.storage.committer.compact(MergeGoal::Idle).map(drop))?,
            94..96 => self.repair(volume)?,
            96..98 => self.restore(volume)?,
            _ => self.reorganise(volume)?,
        }
        Ok(())
    }

    /// For work that may give up when a disk fails under it, and is then tried again later.
    fn unless_hurt(&self, outcome: Result<()>) -> Result<()> {
        outcome.or_else(|error| if self.machine.world().hurt.is_empty() { Err(error) } else { Ok(()) })
    }

    fn repair(&mut self, volume: &std::sync::Arc<Volume>) -> Result<()> {
        volume.pool.monitor.examine(Duration::ZERO);
        volume.storage.accounts.refresh(&volume.storage.catalog.read());
        volume.maintenance.repair.round()
    }

    /// Does what an administrator would. Once the pool is whole, other disks may fail.
    fn restore(&mut self, volume: &std::sync::Arc<Volume>) -> Result<()> {
        self.machine.world().media.iter_mut().for_each(|medium| medium.absent = false);
        volume.pool.monitor.examine(Duration::ZERO);
        for lost in volume.pool.members.absentees().into_iter().filter(|member| member.stays()) {
            let new = self.newcomers(volume, 1).remove(0);
            self.unless_hurt(volume.maintenance.admin.replace_disk(lost.id, new).map(drop))?;
        }
        let faults_left = self.machine.world().armed.len();
        let ticket = volume.maintenance.admin.start_scrub()?;
        self.repair(volume)?;
        let report = volume.report();
        let clean = volume
            .maintenance
            .jobs
            .outcome(ticket)
            .is_some_and(|outcome| outcome.unfinished.is_empty() && outcome.damaged_files.is_empty());
        let mut world = self.machine.world();
        if clean && report.state == Health::Healthy && report.jobs.is_empty() && world.armed.len() == faults_left {
            world.hurt.clear();
            world.hurt_max = report.full_tolerance;
        }
        Ok(())
    }

    fn reorganise(&mut self, volume: &std::sync::Arc<Volume>) -> Result<()> {
        // So that there are shards to move.
        volume.storage.flusher.flush_all().and_then(|()| volume.storage.committer.commit())?;
        self.committed();
        let members: Vec<_> = volume.pool.members.membership().staying().map(|member| member.id).collect();
        let (code, mds, width, tolerance) = RESHAPES[self.rng.usize(..RESHAPES.len())];
        let member = members[self.rng.usize(..members.len())];
        let outcome = match self.rng.u8(..5) {
            0 | 1 if members.len() < DISKS_MAX => {
                let count = self.rng.usize(2..4);
                volume.maintenance.admin.add_disks(&self.newcomers(volume, count))
            }
            2 => volume.maintenance.admin.replace_disk(member, self.newcomers(volume, 1).remove(0)),
            3 if width <= members.len() && self.machine.world().hurt.len() <= tolerance => {
                let mut world = self.machine.world();
                world.hurt_max = world.hurt_max.min(tolerance);
                drop(world);
                volume.maintenance.admin.reshape(Some(&code.parse().unwrap()), Some(mds))
            }
            _ => volume.maintenance.admin.remove_disk(member),
        };
        match outcome {
            Err(refusal) if matches!(refusal.kind(), Kind::Refused | Kind::NoSpace) => Ok(()),
            outcome => {
                self.unless_hurt(outcome.map(drop))?;
                if self.rng.bool() {
                    self.arm(120);
                }
                if self.rng.bool() { self.repair(volume) } else { self.repair_in_part(volume) }
            }
        }
    }

    /// A job that is interrupted and begun again, so that it meets moves that are not yet committed.
    fn repair_in_part(&mut self, volume: &Volume) -> Result<()> {
        let segments = volume.storage.catalog.read().segments(SegmentId(0))?;
        for _ in 0..2 * segments.len() {
            let segment = &segments[self.rng.usize(..segments.len())];
            volume.maintenance.segment_repair.repair(segment.id, Care::Move, &mut Default::default())?;
        }
        Ok(())
    }
}

/// What the simulation is there to find, as opposed to an error that the pool reports.
fn lost(what: String) -> Error {
    Error::new(LOST, what)
}

/// Cuts the power on one pool again and again. Counts the cuts by what they interrupted.
fn simulate(seed: u64, sabotage: Option<Sabotage>, cuts: &mut BTreeMap<&'static str, u64>) -> Result<()> {
    let mut run = Run::new(seed);
    match sabotage {
        Some(Sabotage::OmitSync(prefix)) => run.machine.world().omitted_sync = Some(prefix),
        Some(Sabotage::TrustFolderSyncs) => run.machine.world().hides_ignored_syncs = true,
        None => {}
    }
    let mut made = 0;
    // One life more than there are cuts, so that the last cut is examined too.
    while made <= CUTS_PER_POOL {
        let outcome = run.live();
        let stopped = run.stopped();
        if stopped.is_none() {
            outcome.map_err(|error| error.during(format!("seed {seed}, after cut {made}, while {}", run.doing)))?;
        }
        if stopped == Some(Fault::PowerCut) {
            *cuts.entry(run.doing).or_default() += u64::from(made < CUTS_PER_POOL);
            made += 1;
        }
        run.machine.world().restart(stopped.unwrap_or(Fault::PowerCut));
    }
    Ok(())
}

#[test]
fn no_committed_byte_is_lost_within_the_tolerance() {
    let number = |name, default| std::env::var(name).map_or(default, |text: String| text.parse::<u64>().expect(name));
    let (first, wanted) = (number("BATCHFS_SIM_SEED", 0), number("BATCHFS_SIM_CUTS", 600));
    let mut cuts = BTreeMap::new();
    for seed in first..first + wanted.div_ceil(CUTS_PER_POOL) {
        simulate(seed, None, &mut cuts).unwrap();
    }
    println!("{} power cuts: {cuts:?}", cuts.values().sum::<u64>());
    for activity in ["recovery", "committing", "flushing", "cleaning", "rebuilding", "reshaping"] {
        assert!(
            wanted < 500 || cuts.get(activity).is_some_and(|&count| count >= 5),
            "too few cuts while {activity}: {cuts:?}"
        );
    }
}

/// Whether a mount after a cut lacked something. An error while the pool is in use proves nothing,
/// and neither does a failure that comes without the sabotage too.
fn finds_a_loss(seed: u64, sabotage: Sabotage) -> bool {
    let Err(error) = simulate(seed, Some(sabotage), &mut BTreeMap::new()) else { return false };
    let is_loss = error.kind() == LOST || error.to_string().contains("no sound copy");
    let is_at_mount = ["while recovery", "while reading"].iter().any(|doing| error.to_string().contains(doing));
    is_loss && is_at_mount && simulate(seed, None, &mut BTreeMap::new()).is_ok()
}

#[test]
fn the_simulator_notices_each_sync_that_is_taken_out() {
    for sync in ["data/", "meta/journal", "meta/run", "label", "folder data", "folder meta"] {
        assert!(
            (0..32).any(|seed| finds_a_loss(seed, Sabotage::OmitSync(sync))),
            "nothing was lost without the sync of {sync}"
        );
    }
}

#[test]
fn the_simulator_notices_a_folder_sync_that_is_trusted_where_it_does_nothing() {
    let mut seeds = (0..8 * SETUPS.len()).filter(|seed| SETUPS[seed % SETUPS.len()].ignores_folder_syncs);
    assert!(seeds.any(|seed| finds_a_loss(seed as u64, Sabotage::TrustFolderSyncs)));
}

#[test]
fn the_filesystem_follows_the_model_through_remounts_and_cleaning() {
    for seed in 0..SETUPS.len() as u64 {
        let Run { machine, mut rng, mut model, .. } = Run::new(seed);
        for _ in 0..6 {
            let volume = open(&machine, false).unwrap();
            assert!(Model::of(&volume).unwrap() == model, "seed {seed}");
            for _ in 0..400 {
                model.step(&volume, &mut rng).unwrap();
                match rng.u8(..40) {
                    0 => volume.storage.flusher.flush_all().unwrap(),
                    1 => _ = volume.reclaim.cleaner.clean(Pressure::Idle).unwrap(),
                    2 => volume.storage.committer.commit().unwrap(),
                    3 => {
                        _ = volume
                            .storage
                            .committer
                            .compact([MergeGoal::Routine, MergeGoal::Idle, MergeGoal::ForSpace][rng.usize(..3)])
                            .unwrap()
                    }
                    _ => {}
                }
            }
            assert!(Model::of(&volume).unwrap() == model, "seed {seed}");
            assert_eq!(faults(&volume), [""; 0]);
            volume.close().unwrap();
        }
    }
}
