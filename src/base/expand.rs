//! Turning paths as they were typed into the paths that were meant.
//!
//! A shell expands `~` and globs in a word of their own, but not inside a list or after an `=`.
//! A path that exists as it is typed is always taken as it is typed.

use super::error::{Error, Result};
use super::sys;
use super::text::shown;
use glob::{MatchOptions, Pattern};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

/// The home directory that a leading `~` or `~USER` stands for, and the rest of the path.
fn split_home(path: &Path) -> Option<(PathBuf, &Path)> {
    let mut components = path.components();
    let first = components.next()?.as_os_str();
    let user = first.as_bytes().strip_prefix(b"~")?;
    if Path::new(first).symlink_metadata().is_ok() {
        return None;
    }
    let home = if user.is_empty() { std::env::home_dir() } else { sys::home_of(user) };
    Some((home?, components.as_path()))
}

/// Replaces a leading `~` or `~USER`. It looks at nothing but the current directory.
pub(crate) fn home(path: &Path) -> PathBuf {
    split_home(path).map_or_else(|| path.to_owned(), |(home, rest)| home.join(rest))
}

/// Replaces `~`, and lists what a glob matches, in order. A glob that matches nothing is kept, to be
/// named as the path that does not exist. It blocks if a directory on the way hangs.
pub(crate) fn home_and_glob(path: &Path) -> Result<Vec<PathBuf>> {
    let (base, rest) = split_home(path).unwrap_or((PathBuf::new(), path));
    let literal = base.join(rest);
    let (Some(base), Some(rest)) = (base.to_str(), rest.to_str()) else { return Ok(vec![literal]) };
    if !rest.contains(['*', '?', '[']) || literal.exists() {
        return Ok(vec![literal]);
    }
    let pattern = Path::new(&Pattern::escape(base)).join(rest);
    let options = MatchOptions { require_literal_leading_dot: true, ..MatchOptions::new() };
    let matches = glob::glob_with(&pattern.to_string_lossy(), options)
        .map_err(|error| Error::refused(format!("'{}' is not a valid glob: {error}", shown(path))))?;
    let mut found = Vec::new();
    for entry in matches {
        match entry {
            Ok(path) => found.push(path),
            Err(error) => {
                let folder = shown(error.path());
                return Err(Error::from(std::io::Error::from(error)).during(folder));
            }
        }
    }
    Ok(if found.is_empty() { vec![literal] } else { found })
}

/// Makes a path absolute without looking at any disk. A leading `..` is resolved, so that a disk
/// which is named from inside a pool is not reached through that pool.
pub(crate) fn absolute(path: &Path) -> Result<PathBuf> {
    let described = |error| Error::from(error).during(format!("'{}'", shown(path)));
    let mut components = path.components().skip_while(|component| *component == Component::CurDir).peekable();
    if components.peek() != Some(&Component::ParentDir) {
        return Ok(std::path::absolute(path).map_err(described)?.components().collect());
    }
    let mut absolute = std::env::current_dir().map_err(described)?;
    while components.next_if_eq(&Component::ParentDir).is_some() {
        absolute.pop();
    }
    absolute.extend(components);
    Ok(absolute)
}

/// Splits at `separator`, except where a backslash stands before it.
pub(crate) fn split_paths(list: &[u8], separator: u8) -> Vec<PathBuf> {
    let mut paths = vec![Vec::new()];
    for &byte in list {
        let last = paths.len() - 1;
        if byte != separator {
            paths[last].push(byte);
        } else if paths[last].ends_with(b"\\") {
            paths[last].pop();
            paths[last].push(separator);
        } else {
            paths.push(Vec::new());
        }
    }
    paths.iter().filter(|path| !path.is_empty()).map(|path| OsStr::from_bytes(path).into()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_leading_tilde_of_a_known_user_is_a_home() {
        assert_eq!(home(Path::new("~/a")), std::env::home_dir().unwrap().join("a"));
        assert!(home(Path::new("~root/a")).is_absolute());
        for kept in ["a/~/b", "./~", "~no such user/a"] {
            assert_eq!(home(Path::new(kept)), Path::new(kept));
        }
    }

    #[test]
    fn a_glob_skips_hidden_names_and_yields_to_a_real_name() {
        let top = tempfile::tempdir().unwrap();
        let at = |name: &str| top.path().join(name);
        for name in ["d2", "d1", ".d3", "d[1]"] {
            std::fs::create_dir(at(name)).unwrap();
        }
        assert_eq!(home_and_glob(&at("*[0-9]")).unwrap(), [at("d1"), at("d2")]);
        assert_eq!(home_and_glob(&at("d[1]")).unwrap(), [at("d[1]")]);
        assert_eq!(home_and_glob(&at("e*")).unwrap(), [at("e*")]);
    }

    #[test]
    fn a_backslash_keeps_a_separator_in_a_path() {
        assert_eq!(split_paths(br"/a\:b:/c\d:", b':'), [PathBuf::from("/a:b"), r"/c\d".into()]);
    }
}
