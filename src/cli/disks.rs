//! The directories and failure domains that `create` and `add` are given.
//!
//! A list that a space has cut in two must not leave disks out of their domain, since the pool would
//! then promise to survive a loss that it does not. So the order of the words counts.

use crate::base::error::{Error, Result};
use crate::base::expand::{self, absolute, split_paths};
use crate::base::text::{count, printable, shown};
use crate::control::message::Joining;
use crate::daemon::options::DISK_TIMEOUT;
use clap::{ArgMatches, Args, Command, FromArgMatches};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc;

#[derive(Args)]
struct Words {
    /// Directories that fail together, such as those of one host. May be repeated
    ///
    /// Separate them with commas, and write \, for a comma in a path. ~ and globs work inside the list, as in
    /// --domain a=/net/a/*. Give every disk a domain: one without is taken to fail alone.
    #[arg(long, value_name = "NAME=DIR,DIR,...")]
    domain: Vec<OsString>,
    /// Empty directories, one on each disk; lost+found, trash folders and the like may be there
    #[arg(value_name = "DIR", required_unless_present = "domain")]
    directories: Vec<PathBuf>,
}

/// The value of a `--domain`, and the words between it and the next flag.
struct DomainFlag {
    value: OsString,
    followers: Vec<PathBuf>,
}

pub(super) struct Disks {
    domains: Vec<DomainFlag>,
    /// The directories that follow no `--domain`.
    plain: Vec<PathBuf>,
}

impl Args for Disks {
    fn augment_args(command: Command) -> Command {
        Words::augment_args(command)
    }

    fn augment_args_for_update(command: Command) -> Command {
        Words::augment_args_for_update(command)
    }
}

impl FromArgMatches for Disks {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let words = Words::from_arg_matches(matches)?;
        let positions = |id| matches.indices_of(id).into_iter().flatten();
        let mut directories = positions("directories").zip(words.directories).peekable();
        let mut disks = Self { domains: Vec::new(), plain: Vec::new() };
        for (position, value) in positions("domain").zip(words.domain) {
            while let Some((_, path)) = directories.next_if(|(at, _)| *at < position) {
                disks.plain.push(path);
            }
            let mut followers = Vec::new();
            while let Some((_, path)) = directories.next_if(|(at, _)| *at == position + followers.len() + 1) {
                followers.push(path);
            }
            disks.domains.push(DomainFlag { value, followers });
        }
        disks.plain.extend(directories.map(|(_, path)| path));
        Ok(disks)
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        *self = Self::from_arg_matches(matches)?;
        Ok(())
    }
}

/// What the words were taken to mean.
pub(super) struct Listed {
    pub joining: Vec<Joining>,
    /// Where that took a guess.
    pub warnings: Vec<String>,
}

struct Domain {
    name: String,
    paths: Vec<PathBuf>,
    /// Whether its list so far is empty or ends with a comma.
    is_open: bool,
    /// The directories after it that its list does not take in.
    followers: Vec<PathBuf>,
}

impl Domain {
    fn parse(value: &OsStr) -> Result<Self> {
        let (name, list) = split_name(value).ok_or_else(|| wrong_form(&printable(value.as_bytes())))?;
        let mut domain = Self { name: name.to_owned(), paths: Vec::new(), is_open: true, followers: Vec::new() };
        domain.extend(list)?;
        Ok(domain)
    }

    fn extend(&mut self, list: &[u8]) -> Result<()> {
        for item in split_paths(list, b',') {
            self.paths.extend(directories_in_item(&item)?);
        }
        let list = list.trim_ascii_end();
        self.is_open = self.paths.is_empty() || (list.ends_with(b",") && !list.ends_with(br"\,"));
        Ok(())
    }
}

fn wrong_form(value: &str) -> Error {
    Error::refused(format!("--domain takes NAME=DIR,DIR,..., not '{value}'"))
}

fn split_name(value: &OsStr) -> Option<(&str, &[u8])> {
    let bytes = value.as_bytes();
    let equals = bytes.iter().position(|&byte| byte == b'=')?;
    let name = str::from_utf8(&bytes[..equals]).ok()?.trim();
    (!name.is_empty()).then_some((name, &bytes[equals + 1..]))
}

/// Looks at a path on a thread of its own, since its disk may hang.
fn look_at<T: Send + 'static>(path: &Path, look: fn(&Path) -> T) -> Result<T> {
    let (owned, (sender, receiver)) = (path.to_owned(), mpsc::channel());
    std::thread::Builder::new().name("look".into()).spawn(move || sender.send(look(&owned)))?;
    receiver.recv_timeout(DISK_TIMEOUT).map_err(|_| Error::io(format!("{} does not answer", shown(path))))
}

fn all_exist(paths: &[PathBuf]) -> Result<bool> {
    for path in paths {
        if !look_at(path, Path::exists)? {
            return Ok(false);
        }
    }
    Ok(true)
}

/// The absolute paths that one word stands for.
fn directories(word: &Path) -> Result<Vec<PathBuf>> {
    let paths = look_at(word, expand::home_and_glob)??;
    paths.iter().map(|path| absolute(path)).collect()
}

/// The same for an item of a list, which in quotes may have spaces around it, or be several paths.
fn directories_in_item(item: &Path) -> Result<Vec<PathBuf>> {
    let path = |bytes| Path::new(OsStr::from_bytes(bytes));
    let bytes = item.as_os_str().as_bytes();
    let as_typed = directories(item)?;
    if all_exist(&as_typed)? {
        return Ok(as_typed);
    }
    if bytes.trim_ascii().is_empty() {
        return Ok(Vec::new());
    }
    let trimmed = directories(path(bytes.trim_ascii()))?;
    let mut words = Vec::new();
    for word in bytes.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()) {
        words.extend(directories(path(word))?);
    }
    Ok(if !all_exist(&trimmed)? && all_exist(&words)? { words } else { trimmed })
}

impl DomainFlag {
    /// Usually one domain. A following `NAME=DIR` starts another, as the shell makes of `a=d{1,2}`.
    fn read(&self) -> Result<Vec<Domain>> {
        let mut domains = Vec::new();
        let mut domain = Domain::parse(&self.value)?;
        for word in &self.followers {
            let bytes = word.as_os_str().as_bytes();
            let is_named = split_name(word.as_os_str()).is_some_and(|(name, _)| !name.contains('/'));
            let exists = look_at(word, Path::exists)?;
            if is_named && !exists {
                domains.push(domain);
                domain = Domain::parse(word.as_os_str())?;
            } else if !exists && (domain.is_open || bytes.contains(&b',')) {
                domain.extend(bytes)?;
            } else if domain.is_open {
                domain.paths.push(absolute(word)?);
                domain.is_open = false;
            } else {
                domain.followers.extend(directories(word)?);
            }
        }
        domains.push(domain);
        match domains.iter().find(|domain| domain.paths.is_empty()) {
            Some(empty) => Err(wrong_form(&format!("{}=", printable(empty.name.as_bytes())))),
            None => Ok(domains),
        }
    }
}

impl Disks {
    /// A directory may stand in the plain list, in a domain, or in both.
    pub(super) fn list(&self) -> Result<Listed> {
        let mut plain = Vec::new();
        for word in &self.plain {
            plain.extend(directories(word)?);
        }
        let flags = self.domains.iter().map(DomainFlag::read).collect::<Result<Vec<_>>>()?;
        let named: Vec<_> = flags.iter().flatten().flat_map(|domain| domain.paths.clone()).collect();

        // Where one flag is followed by its directories and another follows, all are written that way.
        // Otherwise the words after the last flag are the command's ordinary arguments.
        let mut all_but_last = flags.iter().flatten().rev().skip(1);
        let uses_spaces = all_but_last.any(|domain| !domain.followers.is_empty());
        let mut warnings = Vec::new();
        let mut members = Vec::new();
        for domains in flags {
            for Domain { name, mut paths, followers, .. } in domains {
                let is_plain_list = followers.iter().any(|path| named.contains(path));
                if followers.is_empty() || is_plain_list || !uses_spaces {
                    plain.extend(followers);
                } else {
                    warnings.push(format!(
                        "the domain {} is taken to include the {} after it, from {} on; separate a domain's directories with commas, and put disks with no domain before any --domain",
                        printable(name.as_bytes()),
                        count(followers.len(), "disk"),
                        shown(&followers[0])
                    ));
                    paths.extend(followers);
                }
                members.extend(paths.into_iter().map(|path| Joining { path: path.into(), domain: Some(name.clone()) }));
            }
        }

        let mut joining: Vec<_> = plain.into_iter().map(|path| Joining { path: path.into(), domain: None }).collect();
        for member in members {
            match joining.iter_mut().find(|disk| disk.path == member.path && disk.domain.is_none()) {
                Some(listed) => listed.domain = member.domain,
                None => joining.push(member),
            }
        }
        Ok(Listed { joining, warnings })
    }
}
