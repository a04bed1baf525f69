//! The join IR as text.

use std::fmt;

use slog_numbers::Float;

use super::ir::{Destination, Kernel, Operand, Reg, Source, Step, Table, Window};
use super::window::Bound;
use crate::builtin::Builtin;

impl fmt::Display for Reg {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}{}", ["w", "n", "set", "new", "chunk"][self.1 as usize], self.0)
    }
}

impl fmt::Display for Operand {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Reg(reg) => write!(f, "{reg}"),
            Self::Word(word) => write!(f, "#{word}"),
            Self::Tagged(tagged) if tagged & 1 == 0 => write!(f, "{}", tagged >> 1),
            Self::Tagged(tagged) if let Some(x) = Float::unpack(*tagged as u64 >> 1) => write!(f, "{x}"),
            Self::Tagged(tagged) => write!(f, "#{}", *tagged as u64 >> 1),
        }
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "t{}", self.id)
    }
}

fn list<T: fmt::Display>(items: impl IntoIterator<Item = T>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

fn pattern(regs: &[Option<Reg>]) -> String {
    list(regs.iter().map(|reg| reg.map_or("_".into(), |reg| reg.to_string())))
}

fn bounds(window: &Window, operands: &[Operand]) -> String {
    let sum = |bound: &Bound| {
        let terms = bound.sum.iter().map(|&(at, weight)| match weight.get() {
            1.0 => format!("+{}", operands[at]),
            -1.0 => format!("-{}", operands[at]),
            weight => format!("{weight:+}*{}", operands[at]),
        });
        String::from_iter(terms).trim_start_matches('+').to_owned()
    };
    window.bounds.each_ref().map(|side| Vec::from_iter(side.iter().map(sum)).join(" and ")).join("..")
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let each = |first_only: &bool| if *first_only { "for one" } else { "for" };
        match self {
            Self::Route { to: Destination::Root, .. } => write!(f, "at rank 0"),
            Self::Route { to: Destination::All, .. } => write!(f, "at every rank"),
            Self::Route { to: Destination::Minter(key), .. } => write!(f, "at the owner of {key}"),
            Self::Route { to: Destination::Bucket { parts, split, .. }, .. } => {
                let split = if split.is_some() { ", or its parts" } else { "" };
                write!(f, "at the bucket of ({}){split}", list(parts.iter().map(|part| part.value)))
            }
            Self::Find { table, key, payload, or_empty } => {
                write!(f, "{payload} = {table}[{}]{}", list(key), if *or_empty { " or empty" } else { "" })
            }
            Self::Each { table, link, key, payload, first_only } => {
                write!(f, "{} [{}] {payload} in {table}", each(first_only), pattern(key))?;
                link.iter().try_for_each(|(link, key)| write!(f, " listed by {link}[{}]", list(key)))
            }
            Self::IsFact { table, value } => write!(f, "if {value} is from {table}"),
            Self::Open { table, fact, fields } => write!(f, "({}) = fields of {fact} in {table}", pattern(fields)),
            Self::Chunks { all, none, chunk, first_only } => {
                write!(f, "{} {chunk} in {}", each(first_only), list(all).replace(",", " and"))?;
                none.iter().try_for_each(|set| write!(f, " but not {set}"))
            }
            Self::Words { chunk, word } => write!(f, "for {word} in {chunk}"),
            Self::Single { word, chunk } => write!(f, "{chunk} = just {word}"),
            Self::Without { chunk, word, rest } => write!(f, "{rest} = {chunk} without {word}"),
            Self::Has { set, word, wanted } => write!(f, "if {word} {} {set}", if *wanted { "in" } else { "not in" }),
            Self::Same { left, right, wanted } => write!(f, "if {left} {} {right}", if *wanted { "==" } else { "!=" }),
            Self::Unpack { word, tagged } => write!(f, "{tagged} = value of {word}"),
            Self::Pack { tagged, word } => write!(f, "{word} = word for {tagged}"),
            Self::Compute { builtin: builtin @ Builtin::Overflows(_), inputs, .. } => {
                write!(f, "if {}({}) overflows", builtin.name(), list(inputs))
            }
            Self::Compute { builtin, inputs, outputs, .. } => {
                write!(f, "({}) = {}({})", list(outputs), builtin.name(), list(inputs))
            }
            Self::Call { function, inputs, outputs } => {
                write!(f, "for ({}) in f{function}({})", list(outputs), list(inputs))
            }
            Self::Between { table, link: (link, group), operands, windows, extreme, key, payload } => {
                let windows = list(windows.iter().map(|window| bounds(window, operands)));
                let until =
                    extreme.map_or("", |it| if it.is_lt() { ", until the least" } else { ", until the greatest" });
                write!(
                    f,
                    "for [{}] {payload} in {table} sorted by {link}[{}], in {windows}{until}",
                    pattern(key),
                    list(group)
                )
            }
            Self::Exists(steps) => write!(f, "if any {{ {} }}", list(steps)),
            Self::Share(regs) => write!(f, "if ({}) is in this share", list(regs)),
            Self::Distinct { regs, .. } => write!(f, "if ({}) is no repeat", list(regs)),
            Self::Unless(steps) => write!(f, "unless {{ {} }}", list(steps)),
            Self::Gather { steps, table: None, key, list: all } => {
                write!(f, "{all} = each {} {{ {} }}", list(key), list(steps))
            }
            Self::Gather { steps, table: Some(table), key, list: all } => {
                write!(f, "{all} = union of {table}[{}] {{ {} }}", list(key), list(steps))
            }
            Self::Intern { table, fields, fact } => write!(f, "{fact} = intern {table}({})", list(fields)),
            Self::Insert { table, key, value } => write!(f, "{table}[{}] += {value}", list(key)),
            Self::Yield(values) => write!(f, "yield ({})", list(values)),
        }
    }
}

fn write_steps(f: &mut fmt::Formatter, steps: &[Step]) -> fmt::Result {
    let mut depth = 1;
    for step in steps {
        writeln!(f, "{}{step}", "  ".repeat(depth))?;
        depth += usize::from(step.is_loop());
    }
    Ok(())
}

impl fmt::Display for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match &self.source {
            Some(Source { table, key, payload }) => writeln!(f, "for [{}] {payload} in {table}", pattern(key))?,
            None => writeln!(f, "once")?,
        }
        write_steps(f, &self.steps)?;
        for (number, function) in self.functions.iter().enumerate() {
            for (_, steps) in &function.rules {
                writeln!(f, "f{number}, a rule of {} with {} inputs", function.name, function.inputs)?;
                write_steps(f, steps)?;
            }
        }
        Ok(())
    }
}
