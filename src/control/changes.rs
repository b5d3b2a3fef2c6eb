//! Requests that change a pool's disks or layout: what their words mean, and what to warn of.

use super::message::{DiskName, Joining, Preview, Request, Response};
use crate::base::error::{Error, Result, Tolerate};
use crate::base::text::shown;
use crate::code::Spec;
use crate::disk::DiskQueue;
use crate::maintenance::Ticket;
use crate::pool::paths::{self, Sites};
use crate::pool::{DiskId, Newcomer};
use crate::volume::Volume;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub(super) struct Changes<'a> {
    volume: &'a Arc<Volume>,
    mountpoint: &'a Path,
}

struct MemberPlace {
    id: DiskId,
    place: paths::Place,
}

impl<'a> Changes<'a> {
    pub(super) fn new(volume: &'a Arc<Volume>, mountpoint: &'a Path) -> Self {
        Self { volume, mountpoint }
    }

    pub(super) fn add(&self, joining: &[Joining]) -> Result<Response> {
        self.with_newcomers(joining, |newcomers| {
            let members = self.queues_except(None);
            let ticket = self.volume.maintenance.admin.add_disks(newcomers)?;
            Ok(Response::Started { ticket, warning: shared_devices(newcomers, &members) })
        })
    }

    pub(super) fn replace(&self, old: &DiskName, path: OsString) -> Result<Response> {
        let old = self.member(old)?;
        self.with_newcomers(&[Joining { path, domain: None }], |newcomers| {
            let members = self.queues_except(Some(old));
            let ticket = self.volume.maintenance.admin.replace_disk(old, newcomers[0].clone())?;
            Ok(Response::Started { ticket, warning: shared_devices(newcomers, &members) })
        })
    }

    pub(super) fn remove(&self, disk: &DiskName) -> Result<Ticket> {
        self.volume.maintenance.admin.remove_disk(self.member(disk)?)
    }

    pub(super) fn reshape(&self, code: Option<String>, mds: Option<usize>) -> Result<Ticket> {
        self.volume.maintenance.admin.reshape(parse_code(code)?.as_ref(), mds)
    }

    pub(super) fn preview(&self, request: Request) -> Result<Preview> {
        let mut preview = Preview::default();
        match request {
            Request::Add(joining) => {
                preview.warnings = self.bare_mountpoints(&joining)?;
                preview.warnings.extend(self.unnamed_domains(&joining));
            }
            Request::Replace(old, path) => {
                self.member(&old)?;
                preview.warnings = self.bare_mountpoints(&[Joining { path, domain: None }])?;
            }
            Request::Reshape { code, mds } => {
                match self.volume.maintenance.admin.compare_layouts(parse_code(code)?.as_ref(), mds)? {
                    Some(change) => {
                        preview.figures =
                            vec![format!("Before: {}.", change.before), format!("After:  {}.", change.after)];
                        preview.warnings = change.before.drawbacks_of(&change.after);
                    }
                    None => preview.figures.push("The pool already has this layout, so it gains nothing.".into()),
                }
            }
            _ => {}
        }
        Ok(preview)
    }

    fn bare_mountpoints(&self, joining: &[Joining]) -> Result<Vec<String>> {
        self.with_newcomers(joining, |newcomers| {
            self.volume.maintenance.admin.check_changeable()?;
            self.volume.pool.joining.check_newcomers(newcomers)?;
            Ok(Sites::of(&queues_of(newcomers), &self.queues_except(None)).bare_mountpoint_warnings())
        })
    }

    /// A warning if these disks make the pool one with both named and unnamed disks, or add to that.
    fn unnamed_domains(&self, joining: &[Joining]) -> Option<String> {
        let membership = self.volume.pool.members.membership();
        let pool_has_domains = membership.staying().any(|member| member.domain.is_some());
        let mut unnamed: Vec<_> =
            joining.iter().filter(|disk| disk.domain.is_none()).map(|disk| Path::new(&disk.path)).collect();
        if !pool_has_domains {
            if unnamed.len() == joining.len() {
                return None;
            }
            unnamed.extend(membership.staying().map(|member| Path::new(std::ffi::OsStr::from_bytes(&member.path))));
        }
        (!unnamed.is_empty()).then(|| paths::unnamed_domain_warning(&unnamed))
    }

    /// The disks of the members that stay, and answer.
    fn queues_except(&self, left_out: Option<DiskId>) -> Vec<Arc<DiskQueue>> {
        let membership = self.volume.pool.members.membership();
        let members = membership.staying().filter(|member| Some(member.id) != left_out);
        let queues = members.filter_map(|member| Some(self.volume.pool.members.attached(member.id)?.queue));
        queues.filter(|queue| queue.condition().readable()).collect()
    }

    fn member(&self, name: &DiskName) -> Result<DiskId> {
        let membership = self.volume.pool.members.membership();
        let path_of = |bytes: &[u8]| PathBuf::from(std::ffi::OsStr::from_bytes(bytes));
        let absolute = Path::new(&name.absolute);
        // A directory that was emptied and taken in again has been two members; the present one is meant.
        let by_path = membership
            .members
            .iter()
            .filter(|member| path_of(&member.path) == absolute)
            .max_by_key(|member| member.id)
            .map(|member| member.id);
        let by_id = || name.typed.to_str()?.parse().ok().map(DiskId).filter(|&id| membership.member(id).is_some());
        let by_real_path = || {
            let real = absolute.canonicalize().ok()?;
            self.places().into_iter().find(|member| member.place.real == real).map(|member| member.id)
        };
        let unknown = || {
            Error::refused(format!(
                "{} is not a disk of this pool; `batchfs status` lists their paths and ids",
                shown(Path::new(&name.typed))
            ))
        };
        by_path.or_else(by_id).or_else(by_real_path).ok_or_else(unknown)
    }

    /// Where the members that answer really are.
    fn places(&self) -> Vec<MemberPlace> {
        let attached_disks: Vec<_> = self
            .volume
            .pool
            .members
            .attached_disks()
            .into_iter()
            .filter(|attached| attached.queue.condition().readable())
            .collect();
        let places =
            paths::resolve(&attached_disks.iter().map(|attached| Arc::clone(&attached.queue)).collect::<Vec<_>>());
        attached_disks
            .iter()
            .zip(places)
            .filter_map(|(attached, place)| {
                Some(MemberPlace { id: attached.id, place: place.tolerate("finding where a member is")? })
            })
            .collect()
    }

    /// Runs `work` on directories that lie apart from the pool's, and lets go of those it does not admit.
    fn with_newcomers<T>(&self, joining: &[Joining], work: impl FnOnce(&[Newcomer]) -> Result<T>) -> Result<T> {
        let pool = &self.volume.pool;
        // So that a member which was emptied a moment ago is known to be gone.
        pool.monitor.examine(std::time::Duration::from_secs(1));
        let queues =
            pool.disk_set.insert_directories(&joining.iter().map(|disk| disk.path.clone().into()).collect::<Vec<_>>());
        let joined = || {
            let mut places = paths::resolve(&queues).into_iter().collect::<Result<Vec<_>>>()?;
            let members = self.places();
            if let Some(place) =
                places.iter().find(|place| members.iter().any(|member| member.place.real == place.real))
            {
                return Err(Error::refused(format!(
                    "{} is not empty: it is already a disk of this pool",
                    shown(&place.given)
                )));
            }
            places.extend(members.into_iter().map(|member| member.place));
            paths::check_apart(&places, Some(self.mountpoint))?;
            let newcomers: Vec<_> = queues
                .iter()
                .zip(joining)
                .map(|(queue, disk)| Newcomer { queue: Arc::clone(queue), domain: disk.domain.clone() })
                .collect();
            work(&newcomers)
        };
        let response = joined();
        let attached_disks = pool.members.attached_disks();
        // Directories that were refused, and earlier watchers of those that were taken in.
        let is_attached =
            |queue: &Arc<DiskQueue>| attached_disks.iter().any(|attached| Arc::ptr_eq(&attached.queue, queue));
        let is_spent = |queue: &&Arc<DiskQueue>| {
            !is_attached(queue)
                && queues.iter().any(|new| Arc::ptr_eq(new, queue) || (new.path == queue.path && is_attached(new)))
        };
        for queue in pool.disk_set.queues().iter().filter(is_spent) {
            pool.joining.eject(queue);
        }
        response
    }
}

fn parse_code(code: Option<String>) -> Result<Option<Spec>> {
    code.map(|code| code.parse::<Spec>()).transpose().map_err(|error| Error::refused(error.to_string()))
}

fn queues_of(newcomers: &[Newcomer]) -> Vec<Arc<DiskQueue>> {
    newcomers.iter().map(|newcomer| Arc::clone(&newcomer.queue)).collect()
}

/// One warning a line.
fn shared_devices(newcomers: &[Newcomer], members: &[Arc<DiskQueue>]) -> Option<String> {
    let warnings = Sites::of(&queues_of(newcomers), members).shared_device_warnings();
    (!warnings.is_empty()).then(|| warnings.join("\n"))
}
