//! Ordinary programs work inside a mount with default options.

use crate::harness::*;
use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::Path;
use std::process::Command;

/// Real text to work on: this crate's own source.
fn copy_source_to(directory: &Path) {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    program("cp").arg("-r").args([&source, directory]).succeeds();
}

#[test]
fn sqlite_in_wal_mode_takes_two_writers() {
    sandbox(|| {
        const TRANSACTIONS: usize = 150;
        let pool = Pool::small();
        let sql = |statements: &str| {
            let options = ["-batch", "-bail", "-init", "/dev/null", "-cmd", ".timeout 120000"];
            let mut sqlite = program("sqlite3");
            sqlite.args(options).arg(pool.path("db")).arg(statements).succeeds().stdout
        };
        assert_eq!(sql("PRAGMA journal_mode=WAL"), "wal\n");
        sql("CREATE TABLE rows(turn UNIQUE, filling); \
             CREATE TABLE counter(n); INSERT INTO counter VALUES (0)");
        // A writer that missed the other's commit would break the UNIQUE constraint.
        let transaction = "BEGIN IMMEDIATE; UPDATE counter SET n = n + 1; \
                           INSERT INTO rows SELECT n, randomblob(20000) FROM counter; COMMIT;";
        std::thread::scope(|scope| {
            for _ in 0..2 {
                scope.spawn(|| sql(&transaction.repeat(TRANSACTIONS)));
            }
        });
        pool.remount();
        let summary = sql("PRAGMA integrity_check; SELECT count(*), max(turn) FROM rows");
        assert_eq!(summary, format!("ok\n{0}|{0}\n", 2 * TRANSACTIONS));
    });
}

fn git(directory: &Path, arguments: &[&str]) -> String {
    let mut git = program("git");
    // A test run from a git hook inherits variables that point at the real repository.
    git.env_clear().env("PATH", std::env::var_os("PATH").unwrap()).env("GIT_CONFIG_NOSYSTEM", "1");
    git.args(["-c", "user.name=test", "-c", "user.email=test@example.invalid"]);
    git.current_dir(directory).args(arguments).succeeds().stdout
}

#[test]
fn git_clones_collects_and_checks() {
    sandbox(|| {
        let (pool, origin) = (Pool::small(), scratch("origin"));
        copy_source_to(&origin);
        git(&origin, &["init"]);
        git(&origin, &["add", "."]);
        git(&origin, &["commit", "-m", "Start"]);

        git(&pool.mountpoint, &["clone", "--no-local", origin.to_str().unwrap(), "clone"]);
        let clone = pool.path("clone");
        for turn in 0..5 {
            fs::write(clone.join("changing"), noise(turn, 200 * KIB)).unwrap();
            git(&clone, &["add", "."]);
            git(&clone, &["commit", "-m", "Change"]);
        }
        git(&clone, &["gc", "--prune=now"]);
        pool.remount();
        git(&clone, &["fsck", "--full", "--strict"]);
        assert_eq!(git(&clone, &["status", "--porcelain"]), "");
        assert_eq!(git(&clone, &["rev-list", "--count", "HEAD"]), "6\n");
    });
}

#[test]
fn tar_unpacks_and_packs_a_tree_exactly() {
    sandbox(|| {
        let (pool, tree) = (Pool::small(), scratch("tree"));
        copy_source_to(&tree);
        fs::hard_link(tree.join("lib.rs"), tree.join("hard")).unwrap();
        symlink("../nowhere", tree.join("soft")).unwrap();
        fs::File::create(tree.join("sparse")).unwrap().set_len(20 << 20).unwrap();
        let tar = |directory: &Path, action: &str, archive: &Path| {
            let mut tar = program("tar");
            tar.current_dir(directory).args(["--format=posix", "--sparse", action, "--file"]);
            tar.arg(archive).arg("tree").succeeds().text()
        };
        let (outside, inside) = (scratch("outside.tar"), pool.path("inside.tar"));
        tar(&scratch(""), "--create", &outside);
        tar(&pool.mountpoint, "--extract", &outside);
        // tar complains of any file whose times or size move while it reads.
        assert_eq!(tar(&pool.mountpoint, "--create", &inside), "");

        pool.remount();
        assert_eq!(tar(&pool.mountpoint, "--compare", &outside), "");
        assert_eq!(tar(&scratch(""), "--compare", &inside), "");
        assert_eq!(fs::metadata(pool.path("tree/hard")).unwrap().nlink(), 2);
    });
}

#[test]
fn cargo_builds_a_program_that_runs_and_stays_fresh() {
    sandbox(|| {
        let pool = Pool::small();
        let manifest = "[package]\nname = \"hello\"\nedition = \"2021\"\n[workspace]\n";
        fs::create_dir(pool.path("src")).unwrap();
        fs::write(pool.path("Cargo.toml"), manifest).unwrap();
        let build = || {
            let mut cargo = Command::new(env!("CARGO"));
            cargo.args(["build", "--offline", "--target-dir", "target"]);
            cargo.current_dir(&pool.mountpoint).succeeds().stderr
        };
        for answer in ["first", "second"] {
            fs::write(pool.path("src/main.rs"), format!("fn main() {{ print!({answer:?}) }}")).unwrap();
            assert!(build().contains("Compiling"));
            pool.remount();
            assert_eq!(Command::new(pool.path("target/debug/hello")).succeeds().stdout, answer);
            assert!(!build().contains("Compiling"));
        }
    });
}
