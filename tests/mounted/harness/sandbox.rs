//! Runs each test in a process of its own.
//!
//! A thread that is stuck in a FUSE request cannot be stopped, and a daemon outlives the test that
//! started it. So the test binary starts itself again for each test. That process adopts every
//! daemon, and when the test ends, panics or runs out of time, it kills its own descendants and
//! detaches what is mounted in its own scratch directory. Where the system allows, it also has a
//! mount namespace of its own, in which an ordinary user may mount a tmpfs.

use super::system::{self, is_root, mounts_under};
use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};
use std::{env, thread};

const SCRATCH: &str = "BATCHFS_TEST_SCRATCH";
const OWN_MOUNTS: &str = "BATCHFS_TEST_OWN_MOUNTS";
const TIME_LIMIT: Duration = Duration::from_secs(240);
/// Not 0, with which the test runner also exits when no test has the name it was given.
const PASSED: i32 = 42;

/// The arguments with which `unshare` gives a mount namespace here, if any do.
static UNSHARE: LazyLock<Option<Vec<&str>>> = LazyLock::new(|| {
    let mut arguments = vec!["--mount", "--propagation", "slave"];
    if !is_root() {
        arguments.push("--map-root-user");
    }
    let trial = Command::new("unshare").args(&arguments).arg("true").output();
    trial.is_ok_and(|trial| trial.status.success()).then_some(arguments)
});

pub fn sandbox(body: fn()) {
    if env::var_os(SCRATCH).is_some() { supervise(body) } else { start_again() }
}

/// A path in this test's own directory.
pub fn scratch(name: impl AsRef<Path>) -> PathBuf {
    PathBuf::from(env::var_os(SCRATCH).expect("the test is not in a sandbox")).join(name)
}

pub fn require_mounts() {
    assert!(
        env::var_os(OWN_MOUNTS).is_some(),
        "this test needs a mount namespace, and `unshare -rm` (util-linux) fails here; \
         run it as root, or allow unprivileged user namespaces"
    );
}

pub fn require_root() {
    assert!(is_root(), "this test needs root; `--skip as_root` leaves such tests out");
}

fn start_again() {
    assert!(
        Path::new("/dev/fuse").exists(),
        "FUSE is missing: apt-get install fuse3, then modprobe fuse (in Docker: --device /dev/fuse)"
    );
    let test = thread::current().name().unwrap().to_owned();
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().canonicalize().unwrap();
    fs::set_permissions(&path, Permissions::from_mode(0o755)).unwrap();
    let output = File::create(path.join("test-output")).unwrap();

    let mut command = Command::new(if UNSHARE.is_some() { "unshare" } else { "env" });
    if let Some(arguments) = &*UNSHARE {
        command.args(arguments).env(OWN_MOUNTS, "1");
    }
    let started = Instant::now();
    let status = command
        .arg(env::current_exe().unwrap())
        .args(["--exact", "--nocapture", "--quiet", &test])
        .env(SCRATCH, &path)
        .env("TMPDIR", &path)
        .env("LC_ALL", "C")
        .stdin(Stdio::null())
        .stdout(output.try_clone().unwrap())
        .stderr(output)
        .status()
        .unwrap();
    let output = fs::read(path.join("test-output")).unwrap();
    let output = String::from_utf8_lossy(&output).replace("\nrunning 1 test\n", "");
    println!("{output}{test} took {:.1?}", started.elapsed());
    if status.code() != Some(PASSED) {
        // The reason is in the output above, and a second backtrace would bury it.
        std::panic::resume_unwind(Box::new(status));
    }
}

fn supervise(body: fn()) -> ! {
    system::adopt_orphans();
    if env::var_os(OWN_MOUNTS).is_some() {
        system::let_go_of_inherited_fuse_mounts();
    }
    let interrupted = Arc::new(AtomicBool::new(false));
    for signal in [libc::SIGINT, libc::SIGTERM] {
        signal_hook::flag::register(signal, Arc::clone(&interrupted)).unwrap();
    }
    let interrupted = || interrupted.load(Ordering::Relaxed);

    let started = Instant::now();
    let test = thread::spawn(body);
    while !test.is_finished() && started.elapsed() < TIME_LIMIT && !interrupted() {
        thread::sleep(Duration::from_millis(10));
    }
    if !test.is_finished() {
        eprintln!("stopped after {:.0?} without finishing", started.elapsed());
    }
    let passed = test.is_finished() && test.join().is_ok();

    system::kill_descendants();
    mounts_under(&scratch("")).iter().rev().for_each(|path| system::detach(path));
    if interrupted() {
        // The same signal has ended the process that would have done this.
        let _ = fs::remove_dir_all(scratch(""));
    }
    std::process::exit(if passed { PASSED } else { 1 })
}
