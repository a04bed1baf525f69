//! The command line.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::error::{ContextKind, ErrorKind};
use clap::{Args, CommandFactory, Parser, Subcommand, ValueEnum};
use slog_engine::{Algorithm, Limits, Settings, Width};
use slog_formats::DataFile;

use super::souffle_flags;
use crate::why::WhyFormat;

const EXAMPLES: &str = "\
Examples:
  slog-jit paths.slog -F edge=graph.txt            print the size of each relation
  slog-jit paths.slog -F data --query '(path 1 _)' print the facts that match
  slog-jit paths.slog -F data -D out               write the derived relations to out/
  slog-jit why paths.slog '(path 1 3)' -F data     show how a fact was derived
  slog-jit analysis.dl -F facts -D out             run a program written for Soufflé
  mpirun -np 64 slog-jit paths.slog -F data        run on a cluster";

/// Runs Slog, a Datalog with nested facts, as machine code on threads or MPI ranks.
#[derive(Parser)]
#[command(name = "slog-jit", version, after_help = EXAMPLES, args_conflicts_with_subcommands = true, subcommand_negates_reqs = true, arg_required_else_help = true)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Option<Command>,
    #[command(flatten)]
    pub run: Run,
    /// Whether this process is one of an MPI job
    #[arg(long, value_enum, default_value = "auto", global = true, help_heading = "Running")]
    pub mpi: MpiUse,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run a program: the same as giving no command
    Run(Run),
    /// Report a program's errors and warnings, without running it
    Check {
        /// Slog or Soufflé files
        #[arg(required = true, value_name = "PROG")]
        programs: Vec<PathBuf>,
        #[command(flatten)]
        inputs: Inputs,
        /// How to write the messages
        #[arg(long, value_enum, default_value = "text")]
        format: MessageFormat,
    },
    /// Show what a program compiles to, without running it
    Plan {
        /// Slog or Soufflé files
        #[arg(required = true, value_name = "PROG")]
        programs: Vec<PathBuf>,
        #[command(flatten)]
        inputs: Inputs,
        /// Which stage to show
        #[arg(long, value_enum, default_value = "ir")]
        emit: Emit,
    },
    /// Answer queries from a saved database
    Query {
        /// A file written by --save
        #[arg(value_name = "DB")]
        database: PathBuf,
        /// One or more clauses, such as '(path 1 _)'
        #[arg(required = true, value_name = "PATTERN")]
        patterns: Vec<String>,
        /// How to write the answers [default: slog]
        #[arg(long, value_enum)]
        format: Option<Format>,
        #[command(flatten)]
        running: Running,
    },
    /// Show how a fact is derived, or what stops it
    Why {
        /// A Slog or Soufflé file
        #[arg(value_name = "PROG")]
        program: PathBuf,
        /// A fact, or a pattern whose first answer is meant
        fact: String,
        #[command(flatten)]
        inputs: Inputs,
        /// How to write the explanation
        #[arg(long, value_enum, default_value = "text")]
        format: WhyFormat,
        #[command(flatten)]
        running: Running,
    },
    /// Type facts, rules and queries, and see the results at once
    Repl {
        /// Slog or Soufflé files to start with
        #[arg(value_name = "PROG")]
        programs: Vec<PathBuf>,
        #[command(flatten)]
        inputs: Inputs,
        /// Work on a server, at the URL that it printed
        #[arg(long, value_name = "URL", conflicts_with_all = ["facts", "load"])]
        connect: Option<String>,
        /// Which of the server's databases to work on
        #[arg(long, value_name = "NAME", default_value = "main")]
        database: String,
        #[command(flatten)]
        running: Running,
    },
    /// Keep databases behind an HTTP API and a web page, on this machine only
    Serve {
        /// 0 is any free port
        #[arg(long, default_value = "7564")]
        port: u16,
        /// The largest request to accept
        #[arg(long, value_name = "SIZE", default_value = "16M", value_parser = size)]
        max_request: u64,
        #[command(flatten)]
        running: Running,
    },
    /// Serve an editor, by the Language Server Protocol on standard input and output
    Lsp {
        #[command(flatten)]
        souffle: souffle_flags::Flags,
        /// Accepted, since some editors pass it
        #[arg(long, hide = true)]
        stdio: bool,
    },
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

#[derive(Args)]
pub struct Run {
    /// Slog or Soufflé files, which together are the program
    #[arg(value_name = "PROG", required_unless_present_any = ["facts", "load"])]
    pub programs: Vec<PathBuf>,
    #[command(flatten)]
    pub inputs: Inputs,
    /// Print the facts that match, in place of the sizes
    #[arg(long, value_name = "PATTERN", help_heading = "Output")]
    pub query: Vec<String>,
    /// Print all facts, in place of the sizes
    #[arg(long, conflicts_with = "query", help_heading = "Output")]
    pub dump: bool,
    /// Write the derived relations into a folder
    #[arg(short = 'D', long, value_name = "DIR", help_heading = "Output")]
    pub output_dir: Option<PathBuf>,
    /// Write or print only this relation: NAME or NAME/ARITY
    #[arg(long, value_name = "NAME", help_heading = "Output")]
    pub output: Vec<String>,
    /// How to write facts [default: slog, but tsv for flat relations in -D]
    #[arg(long, value_enum, help_heading = "Output")]
    pub format: Option<Format>,
    /// Start each table with the names that (columns …) gives it
    #[arg(long, help_heading = "Output")]
    pub output_header: bool,
    /// Save all relations in one file
    #[arg(long, value_name = "DB", help_heading = "Output")]
    pub save: Option<PathBuf>,
    /// Report the cost of each rule and relation
    #[arg(long, help_heading = "Output")]
    pub profile: bool,
    /// Write each rank's and each stratum's figures as JSON
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    pub stats: Option<PathBuf>,
    #[command(flatten)]
    pub running: Running,
    /// Save progress here now and then, and on SIGTERM, and resume from it
    #[arg(long, value_name = "DIR", help_heading = "Running")]
    pub checkpoint: Option<PathBuf>,
    /// How often to save progress
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = time, requires = "checkpoint", help_heading = "Running")]
    pub checkpoint_interval: Duration,
}

#[derive(Args)]
pub struct Inputs {
    /// Load facts from DIR, FILE or NAME=FILE, where FILE may be - for standard input
    #[arg(short = 'F', long, alias = "fact-dir", value_name = "DATA", help_heading = "Input")]
    pub facts: Vec<PathBuf>,
    /// Load a saved database
    #[arg(long, value_name = "DB", help_heading = "Input")]
    pub load: Vec<PathBuf>,
    /// Skip the first row of every table, or of the one with this relation or path
    #[arg(long, value_name = "TABLE", num_args = 0..=1, require_equals = true, default_missing_value = "", help_heading = "Input")]
    pub header: Vec<String>,
    /// Never skip a table's first row, or this table's
    #[arg(long, value_name = "TABLE", num_args = 0..=1, require_equals = true, default_missing_value = "", help_heading = "Input")]
    pub no_header: Vec<String>,
    #[command(flatten)]
    pub souffle: souffle_flags::Flags,
}

#[derive(Args, Clone, Default)]
pub struct Running {
    /// How many threads. Under a launcher, each process is then a rank of its own [default: the cores of the host]
    #[arg(short, long, value_name = "N", value_parser = jobs, help_heading = "Running")]
    pub jobs: Option<u16>,
    /// Compiled code, or the slow reference interpreter
    #[arg(long, value_enum, default_value = "jit", help_heading = "Running")]
    pub engine: EngineKind,
    /// 32-bit words until the keys run out, or 64-bit ones from the start
    #[arg(long, value_enum, default_value = "auto", help_heading = "Running")]
    pub keys: KeysKind,
    /// How ranks exchange messages
    #[arg(long, value_enum, default_value = "auto", help_heading = "Running")]
    pub exchange: ExchangeKind,
    /// Stop if there are more facts than this
    #[arg(long, value_name = "N", help_heading = "Running")]
    pub max_facts: Option<u64>,
    /// Stop if a process uses more than this, such as 800M or 16G [default: most of what there is]
    #[arg(long, value_name = "SIZE", value_parser = size, help_heading = "Running")]
    pub max_memory: Option<u64>,
    /// Stop after this long, such as 30, 1.5s or 2h
    #[arg(long, value_name = "TIME", value_parser = time, help_heading = "Running")]
    pub timeout: Option<Duration>,
}

/// What a command needs of the ranks.
#[derive(Default)]
#[cfg_attr(not(feature = "mpi"), expect(dead_code, reason = "only MPI ranks compare programs and catch signals"))]
pub struct Needs<'a> {
    pub programs: &'a [PathBuf],
    pub running: Running,
    /// If not, the leader does it all, and MPI is not started.
    pub runs_rules: bool,
    /// The database is kept for more runs.
    pub is_incremental: bool,
    /// Its limits are for each request, and it must outlive one that passes them.
    pub is_interactive: bool,
    pub saves_checkpoints: bool,
    /// They work on several databases at once.
    pub forks: bool,
}

impl Arguments {
    /// As clap parses them, and with the checks that it cannot make.
    pub fn read(words: impl IntoIterator<Item = OsString>) -> Result<Self, clap::Error> {
        let arguments = Self::try_parse_from(words).map_err(|error| {
            let flag = error.get(ContextKind::InvalidArg).filter(|_| error.kind() == ErrorKind::UnknownArgument);
            let refusal = flag.and_then(|flag| souffle_flags::refusal(&flag.to_string()));
            refusal.map_or(error, |cause| Self::command().error(ErrorKind::UnknownArgument, cause))
        })?;
        let inputs = match &arguments.command {
            Some(Command::Run(Run { inputs, .. }) | Command::Check { inputs, .. } | Command::Plan { inputs, .. })
            | Some(Command::Why { inputs, .. } | Command::Repl { inputs, .. }) => inputs,
            _ => &arguments.run.inputs,
        };
        if inputs.header.iter().any(|table| inputs.no_header.contains(table)) {
            let cause = "the argument '--header' cannot be used with '--no-header' for the same tables";
            return Err(Self::command().error(ErrorKind::ArgumentConflict, cause));
        }
        Ok(arguments)
    }
}

impl Run {
    /// Beside its queries, and what the program's directives name.
    pub fn shows_any_relation(&self) -> bool {
        self.save.is_some() || self.dump || !self.output.is_empty()
    }

    /// Whether a program of Soufflé's writes what its directives say, as it does unless the flags ask for something else.
    pub fn obeys_directives(&self) -> bool {
        self.output.is_empty() && (self.output_dir.is_some() || self.query.is_empty() && !self.dump)
    }
}

impl Inputs {
    /// Says for each table whether it has a header. An option for one table beats an option for all.
    pub fn set_headers(&self, files: &mut [DataFile]) -> Result<(), String> {
        let mut options =
            Vec::from_iter(self.header.iter().map(|it| (it, true)).chain(self.no_header.iter().map(|it| (it, false))));
        options.sort_by_key(|(table, _)| !table.is_empty());
        for (table, has_header) in options {
            let is_meant =
                |file: &&mut DataFile| table.is_empty() || file.relation == *table || file.path.ends_with(table);
            if files.iter_mut().filter(is_meant).map(|file| file.header = Some(has_header)).count() == 0
                && !table.is_empty()
            {
                return Err(format!(
                    "--{}header={table}: no table that is read has that relation or path",
                    if has_header { "" } else { "no-" }
                ));
            }
        }
        Ok(())
    }
}

impl Command {
    pub fn needs(&self) -> Needs<'_> {
        let ranks = |programs, running: &Running| Needs {
            programs,
            running: running.clone(),
            runs_rules: true,
            ..Needs::default()
        };
        let kept = |programs, running| Needs { is_incremental: true, ..ranks(programs, running) };
        match self {
            Self::Check { .. }
            | Self::Plan { .. }
            | Self::Completions { .. }
            | Self::Lsp { .. }
            | Self::Repl { connect: Some(_), .. } => {
                Needs { running: Running { jobs: Some(1), ..Running::default() }, ..Needs::default() }
            }
            Self::Run(run) => {
                Needs { saves_checkpoints: run.checkpoint.is_some(), ..ranks(&run.programs, &run.running) }
            }
            Self::Query { running, .. } => ranks(&[], running),
            Self::Why { program, running, .. } => kept(std::slice::from_ref(program), running),
            Self::Repl { programs, running, .. } => Needs { is_interactive: true, ..kept(programs, running) },
            Self::Serve { running, .. } => Needs { is_interactive: true, forks: true, ..kept(&[], running) },
        }
    }
}

impl Running {
    pub fn settings(&self) -> Settings {
        let algorithm = match self.exchange {
            ExchangeKind::Auto => Algorithm::Auto,
            ExchangeKind::Bruck => Algorithm::Bruck,
            ExchangeKind::Direct => Algorithm::Direct,
        };
        let limits = Limits { facts: self.max_facts, memory: self.max_memory, time: self.timeout };
        let width = if self.keys == KeysKind::Wide { Width::Wide } else { Width::Narrow };
        Settings { interprets: self.engine == EngineKind::Interp, width, algorithm, limits, ..Settings::default() }
    }
}

fn jobs(text: &str) -> Result<u16, String> {
    let count = if text == "auto" { Some(crate::Options::default().threads) } else { text.parse().ok() };
    count
        .filter(|count| (1..=4096).contains(count))
        .map(|it| it as u16)
        .ok_or_else(|| "give a number in 1..=4096, or auto".into())
}

fn size(text: &str) -> Result<u64, String> {
    parse_size::Config::new().with_binary().parse_size(text).map_err(|_| "give a size, such as 800M or 16G".into())
}

fn time(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds.or_else(|| humantime::parse_duration(text).ok()).ok_or_else(|| "give a time, such as 30, 1.5s or 2h".into())
}

#[derive(Clone, Copy, Default, PartialEq, Eq, ValueEnum)]
pub enum EngineKind {
    #[default]
    Jit,
    Interp,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, ValueEnum)]
pub enum KeysKind {
    #[default]
    Auto,
    Wide,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum MpiUse {
    /// If a launcher has started several
    Auto,
    Yes,
    No,
}

#[derive(Clone, Copy, Default, ValueEnum)]
pub enum ExchangeKind {
    #[default]
    Auto,
    Bruck,
    Direct,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Emit {
    Core,
    Ir,
    Clif,
    Asm,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Format {
    Tsv,
    Csv,
    Jsonl,
    Slog,
}

impl From<Format> for slog_formats::output::Format {
    fn from(format: Format) -> Self {
        [Self::Tsv, Self::Csv, Self::Jsonl, Self::Slog][format as usize]
    }
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum MessageFormat {
    Text,
    Json,
}
