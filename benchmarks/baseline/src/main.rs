//! The workloads in Ascent, compiled ahead of time with 32-bit columns: `baseline PROGRAM FACTS_DIR`.

#![allow(clippy::just_underscores_and_digits, reason = "Ascent's macros make such names")]

mod andersen;
mod cfa;
mod flat;
mod lattices;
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

    /// As quickly as plain code reads them, and in the file's order.
    pub fn roads(&self) -> Vec<(u32, u32, u32)> {
        let bytes = std::fs::read(self.folder.join("road.facts")).expect("fact file");
        let number = |digits: &[u8]| digits.iter().fold(0, |n, digit| 10 * n + u32::from(digit - b'0'));
        let mut numbers = bytes.split(|byte| !byte.is_ascii_digit()).map(number);
        std::iter::from_fn(|| Some((numbers.next()?, numbers.next()?, numbers.next()?))).collect()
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
        "shortest" => lattices::shortest(&facts),
        "components" => lattices::components(&facts),
        "dijkstra" => lattices::dijkstra(&facts),
        other => panic!("no program {other}"),
    }
}
