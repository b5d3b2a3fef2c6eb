//! The merge tree against a `BTreeMap`: random work on simulated disks, all from one seed.
//!
//! The tree must always read as the map does. After a power cut it must hold the last acknowledged
//! commit, or a later one that was attempted, and never a mixture.

use super::compact::Compaction;
use super::run::Run;
use super::{Cut, Key, Log, MergeGoal, Tree, recover};
use crate::base::error::Result;
use crate::code::Layout;
use crate::disk::reserve::Draw;
use crate::disk::sim::{Fault, Machine};
use crate::disk::{Condition, DiskSet};
use crate::pool::{LayoutId, Newcomer, Options, Placement, Pool, Settings, Shape};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::{ControlFlow, RangeInclusive};
use std::rc::Rc;
use std::sync::Arc;

const DISKS: usize = 7;
const JOURNAL_BYTES: u64 = 96 << 10;
const EVERY_KEY: RangeInclusive<Key> = Key::FIRST..=Key(u8::MAX, u64::MAX, u64::MAX, u64::MAX);

type Map = BTreeMap<Key, Rc<[u8]>>;

/// A pool with its metadata open.
struct Mount {
    pool: Arc<Pool>,
    log: Log,
    tree: Tree,
    /// A merge that has been written and not yet installed.
    merge: Option<(Compaction, Option<Arc<Run>>)>,
}

impl Mount {
    fn create(machine: &Machine) -> Self {
        let disk_set = Self::disk_set(machine);
        let newcomers: Vec<_> = disk_set.queues().into_iter().map(|queue| Newcomer { queue, domain: None }).collect();
        let pool = Pool::create(disk_set, &newcomers).unwrap();
        pool.contents.set_settings(Self::settings());
        let (log, tree) = Log::create(&pool);
        Self { pool, log, tree, merge: None }
    }

    fn open(machine: &Machine) -> Self {
        let pool = Pool::open(Self::disk_set(machine), Options::default()).unwrap();
        let recovered = recover(&pool).unwrap();
        assert!(!recovered.has_gap, "a power cut left a gap in the journal");
        pool.contents.set_settings(Self::settings());
        pool.claim().unwrap();
        Self { pool, log: recovered.log, tree: recovered.tree, merge: None }
    }

    fn disk_set(machine: &Machine) -> Arc<DiskSet> {
        let disk_set = DiskSet::inline();
        for index in 0..DISKS {
            disk_set.insert(format!("disk{index}").into(), machine.disk(index));
        }
        disk_set
    }

    fn settings() -> Settings {
        let shape = Shape::new(LayoutId(0), Layout::choose(None, None, 4).unwrap());
        Settings { shape, placement: Placement::Spread, block: 16 << 10 }
    }
}

struct Trial {
    rng: fastrand::Rng,
    machine: Machine,
    mount: Mount,
    /// How many different keys are in use.
    keys: u64,
    expected: Map,
    acknowledged: Map,
    /// The commits that have failed since. A mount may find any one of them.
    in_doubt: Vec<Map>,
    /// The cases that came up, so that a test can tell that it reached them.
    seen: BTreeSet<String>,
}

/// The numbers are long when stored, so that a branch holds few keys and a tree soon grows tall.
fn key_of(number: u64) -> Key {
    Key((number % 3) as u8, u64::MAX - number % 5, u64::MAX - number / 64, u64::MAX - number)
}

fn scan(tree: &Tree, range: RangeInclusive<Key>, limit: usize) -> Map {
    let mut found = Map::new();
    tree.scan(range, |key, value| {
        assert!(found.last_key_value().is_none_or(|(last, _)| *last < key), "a scan went back to {key:?}");
        found.insert(key, value.into());
        Ok(if found.len() < limit { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
    })
    .unwrap();
    found
}

fn contents(tree: &Tree) -> Map {
    scan(tree, EVERY_KEY, usize::MAX)
}

#[track_caller]
fn assert_same(found: &Map, expected: &Map) {
    let differing = found.keys().chain(expected.keys()).find(|key| found.get(key) != expected.get(key));
    assert_eq!(differing, None, "the tree and the map differ");
}

impl Trial {
    fn new(seed: u64, keys: u64) -> Self {
        println!("seed {seed}");
        fastrand::seed(seed);
        let machine = Machine::new(seed);
        machine.world().hurt_max = 1;
        for _ in 0..DISKS {
            machine.add_medium(256 << 20);
        }
        let mut trial = Self {
            rng: fastrand::Rng::with_seed(seed),
            mount: Mount::create(&machine),
            machine,
            keys,
            expected: Map::new(),
            acknowledged: Map::new(),
            in_doubt: Vec::new(),
            seen: BTreeSet::new(),
        };
        trial.commit(None).unwrap();
        trial
    }

    fn see(&mut self, case: impl Into<String>) {
        self.seen.insert(case.into());
    }

    fn any_key(&mut self) -> Key {
        key_of(self.rng.u64(..self.keys))
    }

    fn put(&mut self, key: Key, len: usize) {
        let mut value = vec![0; len];
        self.rng.fill(&mut value);
        self.expected.insert(key, value.as_slice().into());
        self.mount.tree.put_bytes(key, value);
    }

    fn transaction(&mut self) {
        let before = self.expected.clone();
        let memory_before = self.mount.tree.memory();
        for _ in 0..self.rng.usize(1..20) {
            let key = self.any_key();
            match self.rng.u8(..100) {
                0..35 => {
                    self.expected.remove(&key);
                    self.mount.tree.delete(key);
                }
                35..40 => self.put(key, 0),
                // Larger than a node is meant to be.
                40 => self.put(key, 20_000),
                draw => self.put(key, usize::from(draw) * 3),
            }
        }
        if self.rng.u8(..4) == 0 {
            self.mount.tree.roll_back();
            self.expected = before;
            assert_eq!(self.mount.tree.memory(), memory_before);
        } else {
            self.mount.tree.keep();
        }
    }

    fn read(&mut self) {
        for _ in 0..10 {
            let key = self.any_key();
            let found = self.mount.tree.get_with(key, |value| Ok(Rc::<[u8]>::from(value))).unwrap();
            assert!(found.as_ref() == self.expected.get(&key), "{key:?} has the wrong value");
        }
        let (one, other) = (self.any_key(), self.any_key());
        let range = one.min(other)..=one.max(other);
        let limit = self.rng.usize(1..200);
        let expected = self.expected.range(range.clone()).take(limit).map(|(key, value)| (*key, Rc::clone(value)));
        assert_same(&scan(&self.mount.tree, range, limit), &expected.collect());
    }

    /// What other threads may do while a checkpoint is under way.
    fn meanwhile(&mut self) {
        if self.rng.bool() {
            self.transaction();
        }
        if self.rng.u8(..4) == 0 {
            self.install_merge();
        }
        if self.machine.world().stopped.is_none() {
            self.read();
        }
    }

    /// Goes to the journal if the changes fit in `room`, and otherwise makes a checkpoint.
    fn commit(&mut self, room: Option<u64>) -> Result<()> {
        let state = self.expected.clone();
        self.in_doubt.push(state.clone());
        match self.mount.tree.cut(room) {
            Cut::Nothing => {}
            Cut::Changes(record) => {
                if self.mount.log.append(&record, Draw::AboveFloor).is_err() {
                    self.see("failed append");
                    return self.commit(None);
                }
                self.see("append");
            }
            Cut::Checkpoint(checkpoint) => {
                self.meanwhile();
                let outcome = self.mount.log.checkpoint(&checkpoint, Draw::All);
                self.meanwhile();
                match outcome {
                    Ok(run) => self.mount.tree.finish_checkpoint(run),
                    Err(error) => {
                        self.see("failed checkpoint");
                        self.mount.tree.abandon_checkpoint(checkpoint);
                        return Err(error);
                    }
                }
                for run in checkpoint.runs() {
                    self.see(format!("height {}", run.height()));
                }
                drop(checkpoint);
                self.mount.log.collect();
            }
        }
        self.acknowledged = state;
        self.in_doubt.clear();
        Ok(())
    }

    fn usual_commit(&mut self) -> Result<()> {
        let room = if self.rng.u8(..4) == 0 { None } else { self.mount.log.room(JOURNAL_BYTES) };
        self.commit(room)
    }

    fn install_merge(&mut self) {
        if let Some((compaction, merged)) = self.mount.merge.take() {
            self.mount.tree.install(&compaction, merged);
        }
    }

    fn start_merge(&mut self) {
        self.install_merge();
        let goal = [MergeGoal::Routine, MergeGoal::Routine, MergeGoal::Idle, MergeGoal::ForSpace][self.rng.usize(..4)];
        let Some(compaction) = self.mount.tree.plan_compaction(goal) else { return };
        let input_bytes: u64 = compaction.inputs().iter().map(|run| run.bytes()).sum();
        match compaction.run() {
            Ok(merged) => {
                self.see(format!("{goal:?} merge"));
                if input_bytes < self.mount.tree.stored_bytes() {
                    self.see("merge of some runs");
                }
                self.mount.merge = Some((compaction, merged));
            }
            Err(error) => {
                let world = self.machine.world();
                assert!(world.stopped.is_some() || !world.hurt.is_empty(), "a merge failed on sound disks: {error}");
            }
        }
    }

    fn set_quota(&self, quota: Option<u64>) {
        for medium in &mut self.machine.world().media {
            medium.quota = quota;
        }
    }

    /// The changes of a failed checkpoint must reach the disks with the next commit, by either way.
    fn fail_checkpoint(&mut self) {
        self.set_quota(Some(0));
        assert!(self.commit(None).is_err(), "a checkpoint was acknowledged by disks that take nothing");
        self.set_quota(None);
        for queue in self.mount.pool.disk_set.queues() {
            if queue.condition() == Condition::Full {
                queue.restore(Condition::Online);
            }
        }
        self.check_acknowledged();
        let room = self.mount.log.room_at_most();
        if room.is_some() {
            self.see("append after a failed checkpoint");
        }
        self.commit(room).unwrap();
        self.check_acknowledged();
    }

    fn check_acknowledged(&self) {
        assert_same(&contents(&self.mount.log.acknowledged_tree().unwrap()), &self.acknowledged);
    }

    fn arm(&mut self, fault: Fault) {
        let changes = if self.rng.bool() { self.rng.u32(1..12) } else { self.rng.u32(1..80) };
        self.machine.world().armed.push((changes, fault));
    }

    fn cut_power(&mut self) {
        self.arm(Fault::PowerCut);
        if self.rng.u8(..4) == 0 {
            self.start_merge();
        }
        if let Err(error) = self.usual_commit() {
            assert!(self.machine.world().stopped.is_some(), "a commit failed before the power did: {error}");
        }
        self.machine.world().restart(Fault::PowerCut);
        for medium in &mut self.machine.world().media {
            medium.absent = false;
        }
        self.mount = Mount::open(&self.machine);
        let found = contents(&self.mount.tree);
        if found != self.acknowledged && self.in_doubt.contains(&found) {
            self.see("recovery of a commit in doubt");
        } else {
            assert_same(&found, &self.acknowledged);
            self.see("recovery of the acknowledged commit");
        }
        self.expected = found;
        self.commit(None).unwrap();
        self.machine.world().hurt.clear();
    }

    fn run(&mut self, steps: usize) {
        for _ in 0..steps {
            match self.rng.u8(..100) {
                0..40 => self.transaction(),
                40..50 => self.read(),
                50..78 => self.usual_commit().unwrap(),
                78..83 => self.start_merge(),
                83..86 => self.install_merge(),
                86..89 => self.check_acknowledged(),
                89..92 => self.fail_checkpoint(),
                92..94 => self.arm(Fault::FailSync),
                94 => self.arm(Fault::Vanish),
                _ => self.cut_power(),
            }
        }
        assert_same(&contents(&self.mount.tree), &self.expected);
    }
}

#[track_caller]
fn assert_reached(seen: &BTreeSet<String>, cases: &[&str]) {
    for case in cases {
        assert!(seen.contains(*case), "no seed came to this case: {case}");
    }
}

#[test]
fn small_trees_agree_with_a_map() {
    let mut seen = BTreeSet::new();
    for seed in 0..24 {
        // With very few keys, a merge may leave nothing at all.
        let mut trial = Trial::new(seed, [2, 40, 600][seed as usize % 3]);
        trial.run(300);
        seen.append(&mut trial.seen);
    }
    assert_reached(&seen, &["height 0", "height 1", "append", "failed append", "failed checkpoint"]);
    assert_reached(&seen, &["Routine merge", "Idle merge", "ForSpace merge", "append after a failed checkpoint"]);
    assert_reached(&seen, &["recovery of a commit in doubt", "recovery of the acknowledged commit"]);
}

#[test]
fn tall_trees_agree_with_a_map() {
    let mut seen = BTreeSet::new();
    for seed in 100..103 {
        let mut trial = Trial::new(seed, 3000);
        for number in 0..trial.keys {
            trial.put(key_of(number), 1500);
        }
        trial.commit(None).unwrap();
        trial.run(200);
        seen.append(&mut trial.seen);
    }
    assert_reached(&seen, &["height 2", "merge of some runs", "ForSpace merge", "recovery of the acknowledged commit"]);
}
