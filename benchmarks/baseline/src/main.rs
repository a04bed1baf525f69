//! The workloads in Ascent, compiled ahead of time with 32-bit columns: `baseline PROGRAM FACTS_DIR`.

#![allow(clippy::just_underscores_and_digits, reason = "Ascent's macros make such names")]

mod andersen;
mod cfa;
mod flat;
mod points_to;
mod terms;

use std::path::PathBuf;

use rustc_hash::FxHashMap;

pub struct Facts {
    folder: PathBuf,
    symbols: FxHashMap<String, u32>,
}

impl Facts {
    fn rows<const N: usize>(&mut self, relation: &str) -> Vec<[u32; N]> {
        let text = std::fs::read_to_string(self.folder.join(format!("{relation}.facts"))).expect("fact file");
        let mut value = |cell: &str| {
            cell.parse().unwrap_or_else(|_| {
                let next = u32::MAX - self.symbols.len() as u32;
                *self.symbols.entry(cell.to_owned()).or_insert(next)
            })
        };
        let mut rows: Vec<[u32; N]> = text
            .lines()
            .map(|line| {
                let mut cells = line.split('\t');
                std::array::from_fn(|_| value(cells.next().expect("a cell")))
            })
            .collect();
        rows.sort_unstable();
        rows.dedup();
        rows
    }

    pub fn singles(&mut self, relation: &str) -> Vec<(u32,)> {
        self.rows(relation).into_iter().map(Into::into).collect()
    }

    pub fn pairs(&mut self, relation: &str) -> Vec<(u32, u32)> {
        self.rows(relation).into_iter().map(Into::into).collect()
    }

    pub fn quads(&mut self, relation: &str) -> Vec<(u32, u32, u32, u32)> {
        self.rows(relation).into_iter().map(Into::into).collect()
    }

    pub fn triples(&mut self, relation: &str) -> Vec<(u32, u32, u32)> {
        self.rows(relation).into_iter().map(Into::into).collect()
    }
}

fn main() {
    let args: Vec<String> = std::env::args().collect();
    let mut facts = Facts { folder: PathBuf::from(&args[2]), symbols: FxHashMap::default() };
    match args[1].as_str() {
        "tc" => flat::tc(&mut facts),
        "sg" => flat::sg(&mut facts),
        "alias" => flat::alias(&mut facts),
        "borrow" => flat::borrow(&mut facts),
        "editor" => flat::editor(&mut facts),
        "triangles" => flat::triangles(&mut facts),
        "kcfa-3" => cfa::kcfa_3(&mut facts),
        "mcfa-10" => cfa::mcfa_10(&mut facts),
        "points-to" => points_to::points_to(&mut facts),
        "andersen" => andersen::andersen(&mut facts),
        other => panic!("no program {other}"),
    }
}
