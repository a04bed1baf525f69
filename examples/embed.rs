//! Embeds the engine: finds what a change to one package forces to be rebuilt, and keeps that current as packages come.
//!
//! `cargo run --release --example embed`

use slog_jit::{Engine, Error, Options, Value};

const RULES: &str = "
    [(depends package library) --> (rebuilds library package)]
    [(rebuilds library middle) (depends package middle) --> (rebuilds library package)]";

fn main() -> Result<(), Error> {
    let mut engine = Engine::new(Options::default())?;
    engine.add_source("rules", RULES)?;
    let depends = [["parser", "strings"], ["compiler", "parser"], ["editor", "graphics"]];
    engine.add_facts("depends", depends.map(|pair| pair.map(Value::Str)))?;
    report(&mut engine)?;

    // This continues from the present database.
    engine.add_fact("depends", &[Value::Str("editor"), Value::Str("compiler")])?;
    report(&mut engine)
}

fn report(engine: &mut Engine) -> Result<(), Error> {
    let answers = engine.query(r#"(rebuilds "strings" _)"#)?;
    let packages: Vec<String> =
        answers.iter().filter_map(|fact| fact.fields().last()).map(|it| it.to_string()).collect();
    println!("a change to strings rebuilds {}", packages.join(", "));
    Ok(())
}
