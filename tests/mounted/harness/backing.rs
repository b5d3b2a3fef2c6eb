//! Real filesystems to put beneath a pool: ext4 and XFS on loop devices, and sshfs.

use super::{MIB, Run, holds, program, require_root, scratch, within};
use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

/// A filesystem on a loop device, which goes away with its last mount.
pub struct Volume {
    image: PathBuf,
    pub point: PathBuf,
}

impl Volume {
    /// `mkfs` is the kind of filesystem, and then any flags.
    pub fn new(name: &str, mkfs: &[&str], mebibytes: usize) -> Self {
        require_root();
        let volume = Self { image: scratch(format!("{name}.img")), point: scratch(name) };
        File::create(&volume.image).unwrap().set_len((mebibytes * MIB) as u64).unwrap();
        program(&format!("mkfs.{}", mkfs[0])).arg("-q").args(&mkfs[1..]).arg(&volume.image).succeeds();
        fs::create_dir(&volume.point).unwrap();
        volume.mount();
        volume
    }

    /// An empty directory for a pool, made durable.
    pub fn folder(&self) -> PathBuf {
        let folder = self.point.join("pool");
        fs::create_dir_all(&folder).unwrap();
        File::open(&self.point).unwrap().sync_all().unwrap();
        folder
    }

    pub fn mount(&self) {
        program("mount").args(["-o", "loop"]).args([&self.image, &self.point]).succeeds();
    }

    /// Waits for whoever has it open to let go.
    #[track_caller]
    pub fn unmount(&self) {
        within(60, || {
            let outcome = program("umount").arg(&self.point).run();
            holds(outcome.code == Some(0), outcome)
        });
    }

    /// As in a power cut: all I/O stops, and the log is not flushed.
    pub fn shut_down(&self) {
        program("xfs_io").args(["-x", "-c", "shutdown"]).arg(&self.point).succeeds();
    }
}

/// sshfs, joined by a pipe to an sftp-server of its own.
pub struct Remote {
    pub point: PathBuf,
    pid_file: PathBuf,
}

impl Remote {
    pub fn new(served: &Path, point: &Path) -> Self {
        let places = ["/usr/lib/openssh", "/usr/libexec/openssh", "/usr/lib/ssh"];
        let server = places.iter().map(|place| Path::new(place).join("sftp-server")).find(|path| path.exists());
        let server = server.expect("this test needs sftp-server: apt-get install openssh-sftp-server");
        let (command, pid_file) = (point.with_extension("ssh"), point.with_extension("pid"));
        fs::write(&command, format!("#!/bin/sh\necho $$ >{}\nexec {}\n", pid_file.display(), server.display()))
            .unwrap();
        fs::set_permissions(&command, Permissions::from_mode(0o755)).unwrap();
        fs::create_dir_all(point).unwrap();
        let options = format!("ssh_command={},reconnect,dir_cache=no", command.display());
        let source = format!("localhost:{}", served.display());
        // The server inherits its standard error, so a pipe there would never close.
        let log = File::create(scratch("sshfs-log")).unwrap();
        assert!(program("sshfs").args(["-o", &options, &source]).arg(point).stderr(log).status().unwrap().success());
        Self { point: point.to_owned(), pid_file }
    }

    /// Signals the present server. If that ends it, sshfs starts another.
    pub fn signal_server(&self, signal: &str) {
        let pid = within(30, || {
            let pid = fs::read_to_string(&self.pid_file).unwrap().trim().to_owned();
            let is_server = fs::read_to_string(format!("/proc/{pid}/comm")).is_ok_and(|name| name == "sftp-server\n");
            holds(is_server, "sshfs has not reconnected").map(|()| pid)
        });
        program("kill").args(["-s", signal, &pid]).succeeds();
    }
}
