//! Runs the command as a user would.

#![allow(dead_code, reason = "each test binary uses its own part")]

pub mod generator;
pub mod layers;
pub mod windows;

use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

pub const BINARY: &str = env!("CARGO_BIN_EXE_slog-jit");
pub const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// Everything is shared among threads, partitioned, split, optimised and planned again at once, and every buffer is full.
pub const TINY: &str = r#"{"many_ranks":0,"spread_wide":1,"spread_any":0,"spread_atoms":1,"replicate":0,"review":1,"tick":0,"is_restless":true,"hot":0,
    "large_table":0,"outbox_words":8,"sort_rows":3,"share_bytes":0,"piece_words":5,"small_ints":2,"is_fine_grained":true,"stage_bytes":1}"#;
/// Relations change their homes, kernels their tiers, and words their width, in the middle of a run.
pub const SMALL: &str = r#"{"many_ranks":0,"spare_root":3,"superstep":8,"spread_wide":6,"spread_any":20,"spread_atoms":6,"replicate":64,"review":4,"tick":0,"is_restless":true,"hot":40,"large_table":3,"outbox_words":200,
    "is_fine_grained":true,"stage_bytes":300,"narrow_keys":3072}"#;
/// As two or three ranks go about it: only a recursion that stays local, or a larger table, is partitioned, and late.
pub const FEW: &str = r#"{"many_ranks":9,"spread_wide":64,"spread_any":40,"tick":0,"hot":40}"#;

/// Plain relations are partitioned, and nested ones stay on rank 0, with mirrors.
pub const MIRRORED: &str = r#"{"many_ranks":0,"spare_root":4,"superstep":1,"spread_wide":1,"review":2,"tick":0,"is_restless":true,"hot":40,"outbox_words":60,"narrow_keys":8192}"#;

/// Nothing is partitioned, so rank 0's threads do all the work. It plans again often, while the other ranks listen.
pub const UNSPREAD: &str = r#"{"is_fine_grained":true,"stage_bytes":1,"review":1,"tick":0,"is_restless":true}"#;

/// The sharing among threads is made small, and kernels go through all their tiers, but plans are as usual.
pub const FINE: &str = r#"{"is_fine_grained":true,"stage_bytes":2000,"hot":200}"#;

/// Small relations get the plans that large ones would, and kernels go through all their tiers.
pub const THOROUGH: &str = r#"{"plans_thoroughly":true,"hot":4000}"#;
/// The same, with the relations partitioned.
pub const THOROUGH_APART: &str =
    r#"{"plans_thoroughly":true,"many_ranks":0,"spread_wide":6,"spread_atoms":1,"replicate":0}"#;

pub const ENDLESS: &str = "(n 0)\n[(n x) --> (n {add1 x})]";

/// A way to run.
#[derive(Clone, Copy, Debug)]
pub enum Mode {
    Interpreter,
    Threads(usize, &'static str),
    /// Ranks inside one process, and the threads of each.
    Ranks(usize, usize, &'static str),
    /// Processes that are each a rank, with one thread.
    Mpi(usize, &'static str),
    /// Processes that are left to pool their cores.
    Pooled(usize, &'static str),
    /// With 64-bit words from the start.
    Wide(&'static Mode),
}

pub const ALONE: Mode = Mode::Threads(1, "{}");

#[derive(Debug, PartialEq, Eq)]
pub struct Output {
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Mode {
    pub fn command(self, arguments: &[&str]) -> Command {
        let mut command = Command::new(if let Self::Mpi(..) | Self::Pooled(..) = self { "mpirun" } else { BINARY });
        match self {
            Self::Wide(mode) => return mode.command(&[arguments, &["--keys", "wide"]].concat()),
            Self::Interpreter => command.args(arguments).args(["--engine", "interp", "-j1"]),
            Self::Threads(count, tuning) => {
                command.args(arguments).arg(format!("-j{count}")).env("SLOG_JIT_TUNING", tuning)
            }
            Self::Ranks(count, threads, tuning) => {
                let mut tuning: serde_json::Value = serde_json::from_str(tuning).unwrap();
                tuning["ranks"] = count.into();
                command.args(arguments).arg(format!("-j{threads}")).env("SLOG_JIT_TUNING", tuning.to_string())
            }
            Self::Mpi(count, tuning) | Self::Pooled(count, tuning) => command
                .args(["--oversubscribe", "-np", &count.to_string(), BINARY])
                .args(arguments)
                .args(matches!(self, Self::Mpi(..)).then_some("-j1"))
                .env("SLOG_JIT_TUNING", tuning),
        };
        command.current_dir(ROOT).envs([("OMPI_ALLOW_RUN_AS_ROOT", "1"), ("OMPI_ALLOW_RUN_AS_ROOT_CONFIRM", "1")]);
        command
    }

    pub fn run(self, arguments: &[&str]) -> Output {
        finish(&mut self.command(arguments), "")
    }
}

/// With no flags added.
pub fn slog(arguments: &[&str]) -> Output {
    finish(Command::new(BINARY).args(arguments).current_dir(ROOT), "")
}

pub fn finish(command: &mut Command, input: &str) -> Output {
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let (mut stdin, input) = (child.stdin.take().unwrap(), input.to_owned());
    std::thread::spawn(move || stdin.write_all(input.as_bytes()));
    let output = child.wait_with_output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Output { status: output.status.code().unwrap_or(-1), stdout: text(output.stdout), stderr: text(output.stderr) }
}

pub fn signal(child: &std::process::Child, name: &str) {
    assert!(Command::new("kill").args([format!("-{name}"), child.id().to_string()]).status().unwrap().success());
}

impl Output {
    #[track_caller]
    pub fn success(self) -> String {
        assert_eq!(self.status, 0, "{}", self.stderr);
        self.stdout
    }

    #[track_caller]
    pub fn says(self, phrases: &[&str]) -> Self {
        phrases
            .iter()
            .for_each(|phrase| assert!(self.stderr.contains(phrase), "{phrase:?} is not in:\n{}", self.stderr));
        self
    }

    #[track_caller]
    pub fn failure(self, phrases: &[&str]) -> Self {
        assert_eq!((self.status, self.stdout.as_str()), (1, ""), "{}", self.stderr);
        self.says(phrases)
    }
}

/// A temporary folder.
pub struct Folder(tempfile::TempDir);

impl Folder {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().into()
    }

    pub fn file(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        let path = self.path(name);
        std::fs::create_dir_all(Path::new(&path).parent().unwrap()).unwrap();
        std::fs::write(&path, content).unwrap();
        path
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn list(&self, name: &str) -> Vec<String> {
        let mut names: Vec<String> = std::fs::read_dir(self.path(name))
            .unwrap()
            .map(|entry| entry.unwrap().file_name().into_string().unwrap())
            .collect();
        names.sort();
        names
    }
}

pub fn config(cases: u32) -> proptest::test_runner::Config {
    let number = |name| std::env::var(name).ok().map(|value| value.parse::<u32>().unwrap());
    let rng_seed = proptest::test_runner::RngSeed::Fixed(number("SLOG_TEST_SEED").unwrap_or(1).into());
    proptest::test_runner::Config {
        cases: number("PROPTEST_CASES").unwrap_or(cases),
        rng_seed,
        failure_persistence: None,
        max_shrink_iters: 600,
        ..Default::default()
    }
}

pub fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text.as_bytes()).and_then(|()| encoder.finish()).unwrap()
}
