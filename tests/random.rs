//! Random programs, on which every mode must agree with the interpreter. `PROPTEST_CASES` and `SLOG_TEST_SEED` run more.

mod support;

use proptest::prelude::*;
use slog_jit::{Engine, Options};
use support::generator::statements;
use support::{
    ALONE, FINE, Folder, MIRRORED, Mode, SMALL, THOROUGH, THOROUGH_APART, TINY, UNSPREAD, config, finish, layers,
    windows,
};

/// The program's dump, or nothing if it fails. One that is merely large is no use as a case.
fn reference(path: &str) -> Result<Option<String>, TestCaseError> {
    let output = Mode::Interpreter.run(&[path, "--dump", "--max-facts", "5000", "--timeout", "2"]);
    prop_assume!(!output.stderr.contains("the run passed its"));
    prop_assert!(
        output.status == 0 || (output.status == 1 && !output.stderr.contains("panicked")),
        "{}",
        output.stderr
    );
    Ok((output.status == 0).then_some(output.stdout))
}

fn agree(statements: &[String], modes: &[Mode]) -> Result<(), TestCaseError> {
    agree_on("random.slog", &statements.join("\n"), modes)
}

fn agree_on(name: &str, program: &str, modes: &[Mode]) -> Result<(), TestCaseError> {
    let folder = Folder::new();
    let path = folder.file(name, program);
    let wanted = reference(&path)?;
    for mode in modes {
        let output = mode.run(&[&path, "--dump", "--timeout", "60"]);
        prop_assert!(!output.stderr.contains("panicked"), "{mode:?}: {}", output.stderr);
        prop_assert_eq!(&(output.status == 0).then_some(output.stdout), &wanted, "{:?}: {}", mode, output.stderr);
    }
    Ok(())
}

fn dump(engine: &mut Engine) -> String {
    let relations = engine.relations().unwrap();
    relations
        .iter()
        .flat_map(|it| {
            engine.facts(&it.name, it.arity).unwrap().iter().map(|fact| format!("{fact}\n")).collect::<Vec<_>>()
        })
        .collect()
}

/// The statements after the first in a seeded order, cut into a few steps.
fn steps() -> impl Strategy<Value = Vec<String>> {
    let shuffled = statements().prop_flat_map(|all| (Just(all[0].clone()), Just(all[1..].to_vec()).prop_shuffle()));
    shuffled.prop_map(|(first, rest)| [first].into_iter().chain(rest.chunks(5).map(|step| step.join(" "))).collect())
}

proptest! {
    #![proptest_config(config(90))]

    #[test]
    fn threads_agree_with_the_interpreter(statements in statements()) {
        agree(&statements, &[ALONE, Mode::Threads(1, TINY), Mode::Ranks(3, 2, TINY), Mode::Ranks(5, 1, SMALL), Mode::Ranks(3, 1, MIRRORED), Mode::Ranks(2, 2, UNSPREAD), Mode::Threads(2, FINE), Mode::Threads(1, THOROUGH), Mode::Threads(16, TINY), Mode::Wide(&ALONE), Mode::Wide(&Mode::Ranks(2, 2, TINY))])?;
    }
}

const WINDOW_MODES: [Mode; 3] = [ALONE, Mode::Threads(2, THOROUGH), Mode::Ranks(2, 1, THOROUGH_APART)];

proptest! {
    #![proptest_config(config(24))]

    #[test]
    fn windows_lose_no_match_and_no_overflow(program in windows::slog()) {
        agree_on("random.slog", &program, &WINDOW_MODES)?;
    }

    #[test]
    fn windows_lose_no_match_where_sums_wrap(program in windows::souffle()) {
        prop_assert!(reference(&Folder::new().file("random.dl", &program))?.is_some());
        agree_on("random.dl", &program, &WINDOW_MODES)?;
    }
}

/// Later strata start at every chance. With the second, the keys also run out on the way.
const OVERLAPPING: [&str; 2] = [
    r#"{"tick":0,"is_restless":true}"#,
    r#"{"tick":0,"is_restless":true,"is_fine_grained":true,"review":4,"narrow_keys":2048}"#,
];

proptest! {
    #![proptest_config(config(24))]

    #[test]
    fn strata_that_overlap_and_free_their_tables_give_the_same_outputs(program in layers::souffle()) {
        let folder = Folder::new();
        let arguments = [&folder.file("layers.dl", program)[..], "-D", "-"];
        let wanted = Mode::Interpreter.run(&arguments).success();
        for mode in [Mode::Threads(2, OVERLAPPING[0]), Mode::Threads(3, OVERLAPPING[1]), Mode::Ranks(2, 1, SMALL)] {
            prop_assert_eq!(&mode.run(&arguments).success(), &wanted, "{:?}", mode);
        }
    }
}

proptest! {
    #![proptest_config(config(10))]

    #[test]
    #[cfg_attr(not(feature = "mpi"), ignore = "needs --features mpi")]
    fn mpi_agrees_with_the_interpreter(statements in statements()) {
        agree(&statements, &[Mode::Pooled(2, FINE), Mode::Mpi(2, SMALL), Mode::Mpi(3, TINY), Mode::Wide(&Mode::Mpi(2, TINY))])?;
    }
}

proptest! {
    #![proptest_config(config(30))]

    /// A step that fails must leave no trace.
    #[test]
    fn adding_in_steps_equals_a_fresh_run(steps in steps()) {
        let (folder, mut engine, mut accepted) = (Folder::new(), Engine::new(Options::default()).unwrap(), String::new());
        for step in &steps {
            let wanted = reference(&folder.file("so-far.slog", format!("{accepted}\n{step}")))?;
            let before = dump(&mut engine);
            let outcome = engine.add_source("step", step).and_then(|()| engine.run());
            prop_assert_eq!(outcome.is_ok(), wanted.is_some(), "{:?}", outcome);
            accepted += &wanted.as_ref().map_or(String::new(), |_| format!("\n{step}"));
            prop_assert_eq!(dump(&mut engine), wanted.unwrap_or(before));
        }
    }

    #[test]
    fn a_partitioned_repl_with_undo_equals_a_fresh_run(steps in steps()) {
        let folder = Folder::new();
        let (Some(_), Some(wanted)) = (reference(&folder.file("a.slog", steps.join("\n")))?, reference(&folder.file("b.slog", steps[..steps.len() - 1].join("\n")))?) else { return Ok(()) };
        let database = folder.path("db");
        for mode in [Mode::Ranks(3, 2, TINY), Mode::Ranks(2, 1, MIRRORED), Mode::Threads(2, SMALL)] {
            let output = finish(&mut mode.command(&["repl"]), &format!("{}\n(r1 x y)\n:undo\n:save {database}\n", steps.iter().map(|step| format!("[-->] {step}")).collect::<Vec<_>>().join("\n")));
            // A program can be sound although one of its beginnings is not.
            prop_assume!(!output.stderr.contains("was found absent"));
            output.success();
            prop_assert_eq!(&ALONE.run(&["--load", &database, "--dump"]).success(), &wanted);
        }
    }
}
