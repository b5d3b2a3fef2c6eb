//! The directories that a mount is given, and the expansion of globs among them.
//!
//! Any path may lead to a disk that hangs. So each directory is read on a worker, and one that does
//! not answer is left behind. The `glob` crate walks on one thread, and serves only to match names.

use crate::base::error::{Error, Kind, Result, Tolerate};
use crate::base::expand::{self, absolute, split_paths};
use crate::base::text::shown;
use crate::base::workers::Workers;
use crate::pool::{DiskId, PoolId, label};
use crossbeam::channel::{Sender, unbounded};
use glob::Pattern;
use parking_lot::Mutex;
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

const THREADS_MAX: usize = 64;
/// A disk has a handful of names at its top, and an unrelated match may have millions.
const NAMES_SEARCHED_MAX: usize = 1000;

/// One component of a glob.
enum Step {
    Name(OsString),
    Wildcard(Pattern),
    /// `**`
    AnyDepth,
}

/// One item of the list.
struct Item {
    /// What it means if it is no glob, or if a directory has this very name.
    literal: PathBuf,
    /// The part before the first wildcard.
    base: PathBuf,
    steps: Vec<Step>,
}

impl Item {
    fn glob(typed: &Path) -> Result<Self> {
        let literal = absolute(&expand::home(typed))?;
        let mut item = Self { base: literal.clone(), literal, steps: Vec::new() };
        // Only what was typed can be a pattern; the home or the current directory may hold a `[` too.
        for component in typed.components() {
            let name = component.as_os_str();
            let step = match name.to_str().filter(|text| text.contains(['*', '?', '['])) {
                Some("**") => Step::AnyDepth,
                Some(text) => Pattern::new(text).map_or_else(|_| Step::Name(name.into()), Step::Wildcard),
                None => Step::Name(name.into()),
            };
            if !item.steps.is_empty() || !matches!(step, Step::Name(_)) {
                item.steps.push(step);
                item.base.pop();
            }
        }
        Ok(item)
    }
}

/// What a directory's marker says that it is.
#[derive(Clone, Copy)]
pub(crate) struct Marker {
    pub pool: PoolId,
    pub disk: DiskId,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Origin {
    Named,
    Matched,
}

pub(crate) struct Candidate {
    pub path: PathBuf,
    pub origin: Origin,
    pub marker: Result<Option<Marker>>,
}

#[derive(Default)]
pub(crate) struct Listing {
    pub candidates: Vec<Candidate>,
    /// Why directories that a glob leads through could not be listed.
    pub unlisted: Vec<Error>,
}

/// How long a listing waits while nothing answers.
#[derive(Clone, Copy)]
pub(crate) struct Patience {
    /// For a directory that a glob leads through. Giving up on it loses the matches inside.
    pub listing: Duration,
    /// For a directory that may be a disk. It stays a candidate either way.
    pub marker: Duration,
}

/// One directory to be read for one item.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Visit {
    item: usize,
    path: PathBuf,
    purpose: Purpose,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Purpose {
    Literal,
    Match,
    /// To apply the step with this index to its names.
    Listing(usize),
}

struct Name {
    name: OsString,
    kind: Option<std::fs::FileType>,
}

struct Answer {
    visit: Visit,
    names: io::Result<Vec<Name>>,
}

impl Visit {
    fn read(&self) -> io::Result<Vec<Name>> {
        let limit = if matches!(self.purpose, Purpose::Listing(_)) { usize::MAX } else { NAMES_SEARCHED_MAX };
        let mut names = Vec::new();
        for entry in std::fs::read_dir(&self.path)?.take(limit) {
            let entry = entry?;
            names.push(Name { name: entry.file_name(), kind: entry.file_type().ok() });
        }
        Ok(names)
    }
}

pub(crate) struct Source {
    items: Vec<Item>,
    workers: Arc<Workers>,
    /// These are not started again, so that a hung disk does not take a thread at every listing.
    under_way: Arc<Mutex<BTreeSet<Visit>>>,
}

impl Source {
    fn new(items: Vec<Item>) -> Self {
        Self { items, workers: Workers::new("glob", THREADS_MAX), under_way: Arc::default() }
    }

    /// The words of a command, each a path or a glob that the shell has left alone.
    pub(crate) fn of_paths(paths: &[PathBuf]) -> Result<Self> {
        Ok(Self::new(paths.iter().map(|path| Item::glob(path)).collect::<Result<_>>()?))
    }

    /// The first field of a line of fstab: paths and globs, separated by colons.
    pub(crate) fn of_list(list: &OsStr) -> Result<Self> {
        let typed = split_paths(list.as_bytes(), b':');
        if typed.is_empty() {
            return Err(Error::refused("no disk is named; give a glob, or directories separated by colons"));
        }
        Ok(Self::new(typed.iter().map(|path| Item::glob(path)).collect::<Result<_>>()?))
    }

    pub(crate) fn has_globs(&self) -> bool {
        self.items.iter().any(|item| !item.steps.is_empty())
    }

    /// The directories as they are now, in order. No wildcard leads to or through an `avoided` path.
    pub(crate) fn list(&self, patience: Patience, avoided: &[PathBuf]) -> Listing {
        let (sender, answers) = unbounded();
        let mut walk = Walk { source: self, avoided, sender, awaited: BTreeSet::new(), outcomes: BTreeMap::new() };
        for (index, item) in self.items.iter().enumerate() {
            if !avoided.contains(&item.literal) {
                walk.start(Visit { item: index, path: item.literal.clone(), purpose: Purpose::Literal });
            }
            if !item.steps.is_empty() {
                walk.start(Visit { item: index, path: item.base.clone(), purpose: Purpose::Listing(0) });
            }
        }
        while !walk.awaited.is_empty() {
            let is_listing = walk.awaited.iter().any(|visit| matches!(visit.purpose, Purpose::Listing(_)));
            match answers.recv_timeout(if is_listing { patience.listing } else { patience.marker }) {
                Ok(answer) => walk.take_answer(answer),
                Err(_) => break,
            }
        }
        self.assemble(walk.outcomes)
    }

    fn assemble(&self, outcomes: BTreeMap<Visit, Result<Option<Marker>>>) -> Listing {
        let is_absent = |error: &Error| error.kind() == Kind::NotFound;
        let mut listing = Listing::default();
        for (index, item) in self.items.iter().enumerate() {
            let mut literal = Candidate {
                path: item.literal.clone(),
                origin: Origin::Named,
                marker: Err(Error::from(Kind::NotFound)),
            };
            let (mut matches, mut unlisted) = (Vec::new(), Vec::new());
            for (visit, outcome) in outcomes.iter().filter(|(visit, _)| visit.item == index) {
                match (visit.purpose, outcome) {
                    (Purpose::Literal, _) => literal.marker = outcome.clone(),
                    (_, Err(error)) if is_absent(error) => {}
                    (Purpose::Match, _) => matches.push(Candidate {
                        path: visit.path.clone(),
                        origin: Origin::Matched,
                        marker: outcome.clone(),
                    }),
                    (Purpose::Listing(_), Ok(_)) => {}
                    (Purpose::Listing(_), Err(error)) => {
                        unlisted.push(error.clone().during(format!("{} cannot be listed", shown(&visit.path))));
                    }
                }
            }
            if literal.marker.is_err() {
                listing.unlisted.append(&mut unlisted);
            }
            // A glob that matches nothing is kept, to be named as the directory that cannot be read.
            if literal.marker.is_ok() || matches.is_empty() {
                listing.candidates.push(literal);
                continue;
            }
            // Items may overlap, as in `/srv/disk1:/srv/disk*`.
            matches.retain(|new| self.items.iter().all(|other| other.literal != new.path));
            matches.retain(|new| listing.candidates.iter().all(|old| old.path != new.path));
            listing.candidates.append(&mut matches);
        }
        listing
    }
}

/// One listing in progress.
struct Walk<'a> {
    source: &'a Source,
    avoided: &'a [PathBuf],
    sender: Sender<Answer>,
    awaited: BTreeSet<Visit>,
    /// Of every visit so far. One counts as timed out until it answers.
    outcomes: BTreeMap<Visit, Result<Option<Marker>>>,
}

impl Walk<'_> {
    fn start(&mut self, visit: Visit) {
        if self.outcomes.contains_key(&visit) {
            return;
        }
        self.outcomes.insert(visit.clone(), Err(Error::new(Kind::Io, "it does not answer")));
        let is_new = self.source.under_way.lock().insert(visit.clone());
        if !is_new {
            return;
        }
        self.awaited.insert(visit.clone());
        let (sender, under_way) = (self.sender.clone(), Arc::clone(&self.source.under_way));
        self.source.workers.run(move || {
            let names = visit.read();
            under_way.lock().remove(&visit);
            sender.send(Answer { visit, names }).tolerate("a directory answered after its listing had ended");
        });
    }

    fn take_answer(&mut self, Answer { visit, names }: Answer) {
        self.awaited.remove(&visit);
        let outcome = match (names, visit.purpose) {
            (Ok(names), Purpose::Listing(step)) => {
                self.apply_step(&visit, step, &names);
                Ok(None)
            }
            (Ok(names), _) => Ok(marker_among(&names)),
            // A name that cannot exist is as good as one that does not.
            (Err(error), _) if error.kind() == ErrorKind::InvalidFilename => Err(Error::from(Kind::NotFound)),
            (Err(error), _) => Err(error.into()),
        };
        self.outcomes.insert(visit, outcome);
    }

    fn apply_step(&mut self, visit: &Visit, step: usize, names: &[Name]) {
        let (source, item) = (self.source, visit.item);
        let rule = &source.items[item].steps[step];
        if matches!(rule, Step::AnyDepth) {
            self.go_on(item, visit.path.clone(), step + 1);
        }
        for Name { name, kind } in names {
            let next_step = match rule {
                Step::Wildcard(pattern) if pattern.matches(&name.to_string_lossy()) => step + 1,
                Step::AnyDepth if kind.is_some_and(|kind| kind.is_dir()) => step,
                // A link may stand for a disk, but descending through links might never end.
                Step::AnyDepth if kind.is_none_or(|kind| kind.is_symlink()) => step + 1,
                _ => continue,
            };
            self.go_on(item, visit.path.join(name), next_step);
        }
    }

    /// Appends the plain names that come next, without a look at the disk, and visits the result.
    fn go_on(&mut self, item: usize, mut path: PathBuf, mut step: usize) {
        while !self.avoided.contains(&path) {
            match self.source.items[item].steps.get(step) {
                Some(Step::Name(name)) => path.push(name),
                Some(_) => return self.start(Visit { item, path, purpose: Purpose::Listing(step) }),
                None => return self.start(Visit { item, path, purpose: Purpose::Match }),
            }
            step += 1;
        }
    }
}

fn marker_among(names: &[Name]) -> Option<Marker> {
    let (pool, disk) = names.iter().find_map(|entry| label::parse_marker(entry.name.to_str()?))?;
    Some(Marker { pool, disk })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn globs_and_names_expand_in_order() {
        let top = tempfile::tempdir().unwrap();
        for name in ["d2/pool", "d1/pool", "d3", "e/f/g/pool", "d[1]", "mnt/pool"] {
            std::fs::create_dir_all(top.path().join(name)).unwrap();
        }
        std::fs::write(top.path().join("d4"), "").unwrap();
        let expand = |list: &str| {
            let source = Source::of_list(list.replace('@', top.path().to_str().unwrap()).as_ref()).unwrap();
            let patience = Patience { listing: Duration::from_secs(60), marker: Duration::from_secs(60) };
            let found = source.list(patience, &[top.path().join("mnt")]).candidates;
            let short = |found: &Candidate| shown(found.path.strip_prefix(top.path()).unwrap());
            found.iter().map(short).collect::<Vec<_>>().join(" ")
        };
        assert_eq!(expand("@/d?"), "d1 d2 d3");
        assert_eq!(expand("@/*/pool"), "d1/pool d2/pool");
        assert_eq!(expand("@/d[12]/p*/"), "d1/pool d2/pool");
        assert_eq!(expand("@/e/**/pool"), "e/f/g/pool");
        assert_eq!(expand(":@/d3:@/d?:@/d[23]:@/gone"), "d3 d1 d2 gone");
        assert_eq!(expand("@/d[1]:@/none*:@/d["), "d[1] none* d[");
    }
}
