//! Running programs and judging what they print.

use std::path::Path;
use std::process::{Command, Stdio};
use std::{env, fmt};

pub const BATCHFS: &str = env!("CARGO_BIN_EXE_batchfs");

pub fn batchfs(subcommand: &str) -> Command {
    let mut command = Command::new(BATCHFS);
    command.arg(subcommand);
    command
}

/// An outside program. If it is missing, the test fails and says what to install.
#[track_caller]
pub fn program(name: &str) -> Command {
    let package = match name {
        "fusermount3" => "fuse3",
        "mkfs.xfs" | "xfs_io" => "xfsprogs",
        "kill" => "procps",
        "diff" => "diffutils",
        "umount" => "mount",
        "mkfs.ext4" => "e2fsprogs",
        "btrfs" | "mkfs.btrfs" => "btrfs-progs",
        "script" => "bsdutils",
        other => other,
    };
    let path = env::var_os("PATH").unwrap_or_default();
    let found = env::split_paths(&path).any(|directory| Path::is_file(&directory.join(name)));
    assert!(found, "this test needs {name}: apt-get install {package}");
    Command::new(name)
}

pub struct Outcome {
    command: String,
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl fmt::Display for Outcome {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { command, code, stdout, stderr } = self;
        write!(formatter, "{command:.400}\nexit: {code:?}\n{stdout:.6000}\n{stderr:.6000}")
    }
}

impl Outcome {
    /// Both streams together.
    pub fn text(&self) -> String {
        format!("{}{}", self.stdout, self.stderr)
    }

    #[track_caller]
    pub fn mentions(&self, phrase: impl AsRef<Path>) -> &Self {
        let phrase = phrase.as_ref().to_str().unwrap();
        let found = self.text().to_lowercase().contains(&phrase.to_lowercase());
        assert!(found, "no mention of {phrase:?} by {self}");
        self
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error} in {self}"))
    }
}

pub trait Run {
    /// Also checks that the output is text, as it must be whatever bytes the names in it hold.
    fn run(&mut self) -> Outcome;

    #[track_caller]
    fn exits_with(&mut self, code: i32) -> Outcome {
        let outcome = self.run();
        assert_eq!(outcome.code, Some(code), "{outcome}");
        outcome
    }

    #[track_caller]
    fn succeeds(&mut self) -> Outcome {
        self.exits_with(0)
    }

    /// An orderly failure with a message on stderr, as opposed to a crash.
    #[track_caller]
    fn is_refused(&mut self) -> Outcome {
        let outcome = self.run();
        let orderly = !matches!(outcome.code, None | Some(0 | 101));
        assert!(orderly && !outcome.stderr.is_empty(), "expected a refusal from {outcome}");
        outcome
    }
}

impl Run for Command {
    fn run(&mut self) -> Outcome {
        let command = format!("{self:?}");
        let output = self.stdin(Stdio::null()).output();
        let output = output.unwrap_or_else(|error| panic!("{command}: {error}"));
        let text = |bytes| String::from_utf8(bytes).expect("the output is not UTF-8");
        Outcome { code: output.status.code(), stdout: text(output.stdout), stderr: text(output.stderr), command }
    }
}
