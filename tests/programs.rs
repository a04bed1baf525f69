//! Runs every test program, example and documented block in every mode.
//! Their whole databases must agree, and their comments must hold:
//!
//! `;? PATTERN` is a query, `;= FACT` the next line of the answers, `;! TEXT` part of the error that ends the run,
//! `;~ TEXT` part of the next warning, `;F PATH` data to load, and `;# large` says that the program is too much for the slow modes.
//! `;# long` says that it has too many rules to be optimised whole in more than one.
//! In a program of Soufflé's, these start with `//` for `;`.

mod support;

use std::path::{Path, PathBuf};

use libtest_mimic::{Arguments, Trial};
use support::{ALONE, FEW, FINE, MIRRORED, Mode, ROOT, SMALL, THOROUGH, TINY, UNSPREAD};

fn programs(folder: &Path) -> Vec<PathBuf> {
    let paths = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let found = paths.flat_map(|path| if path.is_dir() { programs(&path) } else { vec![path] });
    found.filter(|path| path.extension().is_some_and(|extension| extension == "slog" || extension == "dl")).collect()
}

/// The queries are answered in the mode that is `asked`.
fn check(path: &str, text: &str, modes: &[Mode], asked: Mode) {
    let text = text.replace("\n//", "\n;");
    let directives = |mark: &'static str| text.lines().filter_map(move |line| line.strip_prefix(mark));
    let flags = |mark, flag| directives(mark).flat_map(move |value| [flag, value]);
    let arguments: Vec<&str> = [path].into_iter().chain(flags(";F ", "-F")).collect();
    let run = |mode: Mode, more: Vec<&str>| mode.run(&[&arguments[..], &more].concat());
    let errors: Vec<&str> = directives(";! ").collect();
    if !errors.is_empty() {
        return modes.iter().for_each(|&mode| _ = run(mode, Vec::new()).failure(&errors));
    }
    let is_large = text.contains(";# large");
    let (queries, whole): (Vec<&str>, _) =
        (flags(";? ", "--query").collect(), if is_large { Vec::new() } else { vec!["--dump"] });
    let reference = run(ALONE, whole.clone());
    if !queries.is_empty() {
        let warnings = Vec::from_iter(reference.stderr.lines().filter(|line| !line.starts_with([' ', '─'])));
        assert_eq!(warnings.len(), directives(";~ ").count(), "{}", reference.stderr);
        assert!(warnings.iter().zip(directives(";~ ")).all(|(line, part)| line.contains(part)), "{}", reference.stderr);
        assert_eq!(run(asked, queries).success().lines().collect::<Vec<_>>(), directives(";= ").collect::<Vec<_>>());
    }
    let reference = reference.success();
    modes.iter().for_each(|&mode| assert!(run(mode, whole.clone()).success() == reference, "{mode:?} differs"));
}

/// The blocks of Slog in the README and the manual, each saved as a file.
fn documented() -> Vec<PathBuf> {
    let pages = Path::new(ROOT).join("docs").read_dir().unwrap().map(|entry| entry.unwrap().path());
    let mut saved = Vec::new();
    for page in
        pages.chain([Path::new(ROOT).join("README.md")]).filter(|page| page.extension().is_some_and(|it| it == "md"))
    {
        for (number, block) in std::fs::read_to_string(&page).unwrap().split("```slog\n").enumerate().skip(1) {
            let path = Path::new(env!("CARGO_TARGET_TMPDIR"))
                .join(format!("{}-{number}.slog", page.file_stem().unwrap().display()));
            // Under another name first, since a test runner may be doing the same in another process.
            let partial = path.with_extension(std::process::id().to_string());
            std::fs::write(&partial, block.split("```").next().unwrap())
                .and_then(|()| std::fs::rename(&partial, &path))
                .unwrap();
            saved.push(path);
        }
    }
    saved
}

fn main() {
    let mut trials = Vec::new();
    for path in ["tests/programs", "examples"]
        .iter()
        .flat_map(|folder| programs(&Path::new(ROOT).join(folder)))
        .chain(documented())
    {
        let (text, path) =
            (std::fs::read_to_string(&path).unwrap(), path.strip_prefix(ROOT).unwrap_or(&path).display().to_string());
        let (mut threads, mut mpi) = match text.contains(";# large") {
            true => (vec![Mode::Threads(3, "{}"), Mode::Wide(&Mode::Threads(2, "{}"))], vec![Mode::Mpi(3, "{}")]),
            false => (
                vec![
                    Mode::Interpreter,
                    Mode::Threads(1, TINY),
                    Mode::Threads(3, "{}"),
                    Mode::Threads(1, THOROUGH),
                    Mode::Ranks(2, 1, FEW),
                    Mode::Ranks(3, 2, MIRRORED),
                    Mode::Ranks(2, 2, UNSPREAD),
                    Mode::Ranks(4, 1, SMALL),
                    Mode::Threads(3, FINE),
                    Mode::Threads(7, TINY),
                    Mode::Ranks(3, 2, TINY),
                    Mode::Wide(&ALONE),
                    Mode::Wide(&Mode::Threads(2, FINE)),
                    Mode::Wide(&Mode::Ranks(3, 1, TINY)),
                ],
                vec![Mode::Mpi(2, TINY), Mode::Mpi(3, SMALL)],
            ),
        };
        if text.contains(";# long") {
            let is_quick =
                |mode: &Mode| [TINY, UNSPREAD].iter().all(|it| !format!("{mode:?}").contains(&format!("{it:?}")));
            [&mut threads, &mut mpi].into_iter().for_each(|modes| modes.retain(is_quick));
            threads.insert(0, Mode::Ranks(3, 2, TINY));
        }
        let last = threads[threads.len() - 1];
        for (kind, modes, asked) in [("threads", threads, last), ("mpi", mpi, Mode::Mpi(2, FEW))] {
            let (path, text) = (path.clone(), text.clone());
            let trial = Trial::test(format!("{path} {kind}"), move || {
                check(&path, &text, &modes, asked);
                Ok(())
            });
            trials.push(trial.with_ignored_flag(kind == "mpi" && !cfg!(feature = "mpi")));
        }
    }
    libtest_mimic::run(&Arguments::from_args(), trials).exit();
}
