//! Shows core rules as text, for `plan --emit core`.

use std::fmt;

use crate::core::{Aggregate, Arg, Atom, Call, Callee, Computed, Literal, Pause, Program, Rule, Task};
use crate::spelling::write_string;

impl Program {
    fn show_atom(&self, atom: &Atom) -> String {
        let clause = show_clause(&self.relation(atom.rel).signature.name, &atom.args);
        atom.id.map_or(clause.clone(), |id| format!("(= v{} {clause})", id.0))
    }

    fn show_body(&self, rule: &Rule) -> String {
        let show = |literal: &Literal| match literal {
            Literal::Match(atom) => format!("{} ", self.show_atom(atom)),
            Literal::Absent(atom) => format!("~{} ", self.show_atom(atom)),
            Literal::Call(Call { callee: Callee::Node(rel), args, .. }) => {
                let (fields, fact) = args.split_at(args.len() - 1);
                format!("{} ", self.show_atom(&Atom { rel: *rel, id: fact[0].var(), args: fields.to_vec() }))
            }
            Literal::Call(call) => {
                let sign = if call.negated.is_some() { "~" } else { "" };
                format!("{sign}{} ", show_clause(self.callee_name(call.callee), &call.args))
            }
        };
        rule.body.iter().map(show).collect()
    }

    pub fn show_rule(&self, rule: &Rule) -> String {
        let heads: String = rule.heads.iter().map(|head| format!(" {}", self.show_atom(head))).collect();
        format!("[{}-->{heads}]", self.show_body(rule))
    }
}

fn show_clause(name: &str, args: &[Arg]) -> String {
    let show = |arg: &Arg| match arg {
        Arg::Var(var) => format!(" v{}", var.0),
        Arg::Int(n) => format!(" {n}"),
        Arg::Float(x) => format!(" {x}"),
        Arg::Str(text) => format!(" {}", fmt::from_fn(|f| write_string(f, text))),
    };
    format!("({name}{})", args.iter().map(show).collect::<String>())
}

impl fmt::Display for Program {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        for Computed { signature, rules } in &self.computed {
            writeln!(f, "; computed {signature}")?;
            for rule in rules {
                writeln!(f, "[{}--> {}]", self.show_body(rule), show_clause(&signature.name, &rule.heads[0].args))?;
            }
        }
        for relation in self.relations.iter().filter(|relation| relation.is_equivalence) {
            writeln!(f, "; equivalence {}", relation.signature)?;
        }
        for (relation, count) in self.relations.iter().filter_map(|relation| Some((relation, relation.witnesses?))) {
            writeln!(f, "; {count} witnesses in {}", relation.signature)?;
        }
        for (number, stratum) in self.strata.iter().enumerate() {
            writeln!(f, "; stratum {}", number + 1)?;
            for Aggregate { fold, source, group, result, .. } in &stratum.aggregates {
                let (result, source) = (&self.relation(*result).signature, &self.relation(*source).signature);
                writeln!(f, "; {result} = {fold:?} of {source} by columns {group:?}")?;
            }
            for Pause { task, source, result, .. } in &stratum.pauses {
                let (result, source) = (&self.relation(*result).signature, &self.relation(*source).signature);
                let task = if let Task::Fold(it) = task {
                    format!("{} by columns {:?}", it.fold.name(), it.group)
                } else {
                    format!("{task:?}")
                };
                writeln!(f, "; at rest, {result} = {task} of {source}")?;
            }
            stratum.rules.iter().try_for_each(|rule| writeln!(f, "{}", self.show_rule(rule)))?;
            for (level, gates) in stratum.gates.iter().enumerate() {
                gates.iter().try_for_each(|rule| writeln!(f, "{} ; at rest, level {level}", self.show_rule(rule)))?;
            }
        }
        Ok(())
    }
}
