//! The flags that Soufflé has and Slog does not need.

use std::path::PathBuf;

use clap::Args;
use slog_souffle::Options;

const HEADING: &str = "Soufflé programs";

#[derive(Args)]
pub struct Flags {
    /// Look here too for the files that are included
    #[arg(short = 'I', long, value_name = "DIR", help_heading = HEADING)]
    include_dir: Vec<PathBuf>,
    /// Define macros: NAME or NAME=VALUE, with spaces between
    #[arg(short = 'M', long = "macro", value_name = "MACROS", help_heading = HEADING)]
    macros: Vec<String>,
    /// Look here for libraries of functors [default: .]
    #[arg(short = 'L', long, value_name = "DIR", help_heading = HEADING)]
    library_dir: Vec<PathBuf>,
    /// Take functors from libNAME.so [default: functors]
    #[arg(short = 'l', long, value_name = "NAME", help_heading = HEADING)]
    libraries: Vec<String>,
    /// Show no warnings
    #[arg(short = 'w', long, help_heading = HEADING)]
    pub no_warn: bool,
    /// Changes nothing: rules are always compiled
    #[arg(short = 'c', long, help_heading = HEADING)]
    compile: bool,
    /// Do not run the C preprocessor
    #[arg(long, help_heading = HEADING)]
    no_preprocessor: bool,
    /// Do not tell apart the subtypes of one primitive type
    #[arg(long, help_heading = HEADING)]
    legacy: bool,
}

impl Flags {
    /// The first that was given of those that only a program of Soufflé's can obey.
    pub fn first_given(&self) -> Option<&'static str> {
        let flags = [
            ("-I", !self.include_dir.is_empty()),
            ("-M", !self.macros.is_empty()),
            ("-L", !self.library_dir.is_empty()),
            ("-l", !self.libraries.is_empty()),
            ("--no-preprocessor", self.no_preprocessor),
            ("--legacy", self.legacy),
        ];
        flags.into_iter().find_map(|(flag, is_given)| is_given.then_some(flag))
    }

    pub fn options(&self) -> Options {
        Options {
            include_folders: self.include_dir.clone(),
            macros: self.macros.clone(),
            skips_preprocessor: self.no_preprocessor,
            is_legacy: self.legacy,
            libraries: self.libraries.clone(),
            library_folders: self.library_dir.clone(),
        }
    }
}

/// Says why there is no such flag here, if Soufflé has one.
pub fn refusal(flag: &str) -> Option<String> {
    let reason = match flag {
        "-o"
        | "--dl-program"
        | "-g"
        | "--generate"
        | "-G"
        | "--generate-many"
        | "-C"
        | "--compile-many"
        | "-N"
        | "--generate-namespace"
        | "-s"
        | "--swig" => "rules are compiled as they run, so there is no C++ to write or build",
        "-p" | "--live-profile" | "--profile-frequency" | "--emit-statistics" => "use --profile or --stats",
        "-t" | "--provenance" => "use `slog-jit why`",
        "-r" | "--debug-report" | "--show" => "use `slog-jit plan`",
        "--parse-errors" => "use `slog-jit check`",
        "-a"
        | "--auto-schedule"
        | "-m"
        | "--magic-transform"
        | "--magic-transform-exclude"
        | "-z"
        | "--disable-transformers"
        | "--inline-exclude" => "it steers Soufflé's optimiser, and rules are planned here from their data",
        "--preprocessor" => "the preprocessor is built in",
        "-P" | "--pragma" => "write a `.pragma` in the program",
        "-W" | "--warn" | "--wno" => "warnings are all shown, or none with -w",
        _ => return None,
    };
    Some(format!("Soufflé's flag '{flag}' does not work here: {reason}"))
}
