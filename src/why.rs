//! Explanations as text, JSON and Graphviz.

use slog_server::api::{Obstacle, Quotation, Why};

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum WhyFormat {
    Text,
    Json,
    #[value(alias = "graphviz")]
    Dot,
}

/// Past this, a line says its depth in place of showing it.
const DEEPEST_INDENT: usize = 32;

pub fn render(why: &Why, format: WhyFormat) -> String {
    match format {
        WhyFormat::Json => format!("{:#}\n", serde_json::json!(why)),
        WhyFormat::Dot => graph(why),
        WhyFormat::Text if why.holds => tree(why),
        WhyFormat::Text if why.obstacles.is_empty() => {
            format!("{} does not hold: it is not given, and no rule could make it\n", why.fact)
        }
        WhyFormat::Text => format!("{} does not hold\n{}", why.fact, obstacles(&why.obstacles, 1)),
    }
}

fn line(quotation: &Quotation) -> String {
    format!("{}:{}", quotation.place.file, quotation.place.line)
}

fn indent(depth: usize) -> String {
    "  ".repeat(depth.min(DEEPEST_INDENT)) + &if depth > DEEPEST_INDENT { format!("[{depth}] ") } else { String::new() }
}

fn tree(why: &Why) -> String {
    let (mut text, mut is_shown, mut stack) = (String::new(), vec![false; why.steps.len()], vec![(0, 0)]);
    let mut rules = std::collections::BTreeMap::new();
    while let Some((at, depth)) = stack.pop() {
        let (step, is_repeat) = (&why.steps[at], std::mem::replace(&mut is_shown[at], true));
        let reason = step
            .rule
            .as_ref()
            .map_or("given".into(), |rule| if is_repeat { "as above".into() } else { format!("by {}", line(rule)) });
        text += &format!("{}{}  ; {reason}\n", indent(depth), step.fact);
        if !is_repeat {
            text.extend(step.conditions.iter().map(|condition| format!("{}{condition}\n", indent(depth + 1))));
            stack.extend(step.premises.iter().rev().map(|&premise| (premise, depth + 1)));
            rules.extend(step.rule.iter().map(|rule| ((&rule.place.file, rule.place.line, rule.place.column), rule)));
        }
    }
    text.extend(rules.values().map(|rule| format!("\n{}\n  {}\n", line(rule), rule.text.replace('\n', "\n  "))));
    text
}

fn obstacles(found: &[Obstacle], depth: usize) -> String {
    let show = |Obstacle { rule, clause, wanted, causes }: &Obstacle| {
        let clause = clause.text.split_whitespace().collect::<Vec<_>>().join(" ");
        format!(
            "{0}the rule at {1} fails at {clause}\n{0}  it needs {wanted}\n{2}",
            indent(depth),
            line(rule),
            obstacles(causes, depth + 2)
        )
    };
    found.iter().map(show).collect()
}

fn graph(why: &Why) -> String {
    let node = |name: &str, lines: &[&str], style: &str| {
        let label = lines
            .iter()
            .map(|line| line.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', " "))
            .collect::<Vec<_>>()
            .join("\\n");
        format!("  {name} [label=\"{label}\"{style}];\n")
    };
    let mut text = "digraph why {\n  rankdir=BT;\n  node [shape=box];\n".to_owned();
    for (at, step) in why.steps.iter().enumerate() {
        let reason = step.rule.as_ref().map_or("given".into(), line);
        let lines: Vec<&str> = [&step.fact, &reason].into_iter().chain(&step.conditions).map(String::as_str).collect();
        text += &node(&format!("s{at}"), &lines, if step.rule.is_some() { "" } else { ", style=filled" });
        text.extend(step.premises.iter().map(|premise| format!("  s{premise} -> s{at};\n")));
    }
    if !why.holds {
        text += &node("o", &[&why.fact, "does not hold"], ", style=dashed");
    }
    let mut stack = vec![("o".to_owned(), &why.obstacles)];
    while let Some((parent, found)) = stack.pop() {
        for (at, obstacle) in found.iter().enumerate() {
            let name = format!("{parent}_{at}");
            text += &(node(&name, &[&obstacle.wanted, &line(&obstacle.rule)], ", style=dashed")
                + &format!("  {name} -> {parent};\n"));
            stack.push((name, &obstacle.causes));
        }
    }
    text + "}\n"
}
