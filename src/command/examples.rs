//! The examples that the server's page offers: those that need no other file.

macro_rules! examples {
    ($($name:literal),*) => {
        &[$(($name, include_str!(concat!("../../examples/", $name, ".slog")))),*]
    };
}

pub const EXAMPLES: &[(&str, &str)] = examples![
    "taint",
    "paths",
    "free-variables",
    "arithmetic",
    "lists",
    "lattices/shortest-paths",
    "lattices/constants",
    "lattices/intervals",
    "lambda/environments",
    "types/simple",
    "types/proofs",
    "types/dependent"
];
