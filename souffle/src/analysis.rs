//! A whole program: from its files to a module, and from a query to another.

use std::path::PathBuf;
use std::sync::Arc;

use slog_frontend::batch::Batch;
use slog_frontend::core::{Functor, RelId};
use slog_frontend::diagnostic::Diagnostic;
use slog_frontend::module::{Module, Notation};
use slog_frontend::source::{Sources, Span};
use slog_frontend::term::{Signature, Term, Terms, Value};
use slog_threads::Pool;

use crate::check::inline::Inliner;
use crate::check::recursion::Recursions;
use crate::io::{Port, Style, ports, spell};
use crate::lower::Lowering;
use crate::options::Options;
use crate::preprocess::{Preprocessor, Read};
use crate::rule::{Fresh, Rule};
use crate::schema::Schema;
use crate::syntax::ast::{Clause, Formula, Item, Sort};
use crate::{Checked, check, components, syntax, with_deep_stack};

/// How many clauses are worth another thread.
const CLAUSE_GRAIN: usize = 1 << 6;

/// What stays of a program once it has been lowered.
pub struct Analysis {
    pub schema: Schema,
    pub ports: Vec<Port>,
    /// With what pragmas have added.
    pub options: Options,
    /// The folders that pragmas name, for facts and for output.
    pub folders: [Option<PathBuf>; 2],
    /// If a rule asks for a symbol's ordinal: the program's own symbols, in order.
    pub symbols: Option<Vec<Arc<str>>>,
}

/// Some rules, and the facts that need none.
pub struct Lowered {
    pub module: Module,
    pub facts: Batch,
    pub warnings: Vec<Diagnostic>,
}

/// Returns also names that none of the rules has.
fn checked_rules(
    items: &[Item],
    schema: &Schema,
    options: &Options,
    pool: &Pool,
) -> Result<(Vec<Rule>, Fresh), Vec<Diagnostic>> {
    let clauses = Vec::from_iter(
        items.iter().filter_map(|item| if let Item::Clause(clause) = item { Some(clause) } else { None }),
    );
    // Each clause has its own names, so that they do not depend on the threads.
    let check = |clause: &&Clause| {
        let mut fresh = Fresh::default();
        (check::rules(clause, schema, options.is_legacy, &mut fresh), fresh)
    };
    let checked = pool.map(pool.cut(0..clauses.len(), CLAUSE_GRAIN), |piece| {
        with_deep_stack(|| Vec::from_iter(clauses[piece].iter().map(check)))
    });
    let (mut rules, mut planned, mut errors, mut fresh) = (Vec::new(), Vec::new(), Vec::new(), Fresh::default());
    for (clause, (outcome, used)) in clauses.iter().zip(checked.into_iter().flatten()) {
        fresh = fresh.max(used);
        match outcome {
            Ok(own) => {
                planned.extend((own.len() == 1).then_some((rules.len(), &clause.plans)));
                rules.extend(own);
            }
            Err(error) => errors.push(error),
        }
    }
    if errors.is_empty() {
        let recursions = Recursions::new(&rules, schema);
        errors.extend(rules.iter().filter_map(|rule| recursions.check(rule).err()));
        errors.extend(planned.into_iter().filter_map(|(at, plans)| recursions.check_plans(&rules[at], plans).err()));
    }
    // Each instance of a component would repeat its errors.
    errors.sort_by_key(|error| error.span);
    errors.dedup_by_key(|error| error.span);
    if errors.is_empty() { Ok((rules, fresh)) } else { Err(errors) }
}

/// Returns also its whole span. The C preprocessor is not run on it.
fn parse_query(text: &str, sources: &mut Sources) -> Checked<(Formula, Span)> {
    let options = Options { skips_preprocessor: true, ..Options::default() };
    let mut preprocessor = Preprocessor::new(&options, sources, &|_| Err("a query cannot include a file".into()));
    preprocessor.add("query", text, None)?;
    Ok((syntax::parse_body(&preprocessor.output)?, preprocessor.output.span(0..usize::MAX)))
}

impl Analysis {
    /// Each file is a name, a text, and the path that its includes start from.
    pub fn read(
        files: &[(String, String, Option<PathBuf>)],
        options: &Options,
        sources: &mut Sources,
        read: Read,
        pool: &Pool,
    ) -> Result<(Self, Lowered), Vec<Diagnostic>> {
        let (one, mut preprocessor) = (|error| vec![error], Preprocessor::new(options, sources, read));
        preprocessor.predefine().map_err(one)?;
        files.iter().try_for_each(|(name, text, path)| preprocessor.add(name, text, path.as_deref())).map_err(one)?;
        let items = syntax::parse_program(&preprocessor.output, pool).and_then(components::instantiate).map_err(one)?;
        let schema = Schema::new(&items)?;
        let ports = ports(&schema).map_err(one)?;
        let mut analysis = Self { schema, ports, options: options.clone(), folders: [None, None], symbols: None };
        items.iter().for_each(|item| analysis.obey(item));

        let schema = &analysis.schema;
        let (rules, mut fresh) = checked_rules(&items, schema, &analysis.options, pool)?;
        pool.discard(items);
        let (inliner, rules) = Inliner::new(rules, schema, &mut fresh).map_err(one)?;
        let mut lowering = Lowering::new(schema, "program".into(), Vec::new());
        rules
            .iter()
            .chain(&inliner.stored())
            .try_for_each(|rule| lowering.rule(rule))
            .and_then(|()| lowering.qualifiers())
            .map_err(one)?;
        pool.discard((rules, inliner));
        let Lowering { module, facts, symbols, has_ordinals, .. } = lowering;
        analysis.symbols = has_ordinals.then_some(symbols);
        Ok((analysis, Lowered { module, facts, warnings: preprocessor.warnings }))
    }

    /// The command line beats a pragma. Those that only steer Soufflé's own optimiser mean nothing here.
    fn obey(&mut self, item: &Item) {
        let Item::Pragma(key, value) = item else { return };
        match &*key.text {
            "legacy" => self.options.is_legacy = true,
            "libraries" => self.options.libraries.extend(value.clone()),
            "library-dir" => self.options.library_folders.extend(value.as_ref().map(PathBuf::from)),
            "fact-dir" => self.folders[0] = value.as_ref().map(PathBuf::from),
            "output-dir" => self.folders[1] = value.as_ref().map(PathBuf::from),
            _ => {}
        }
    }

    pub fn signature(&self, port: &Port) -> Signature {
        let relation = &self.schema.relations[port.relation];
        Signature::new(&relation.name, relation.columns.len())
    }

    pub fn column_names(&self, relation: &Signature) -> Option<Vec<String>> {
        let columns = &self.schema.relations[self.schema.find(&relation.name)?].columns;
        (columns.len() == relation.arity).then(|| columns.iter().map(|column| column.name.to_string()).collect())
    }

    /// Lowers a body into a rule for the relation `name`, whose rows hold one fact for each of the returned signatures.
    pub fn query(
        &self,
        text: &str,
        name: &str,
        functors: Vec<Functor>,
        sources: &mut Sources,
    ) -> Checked<(Module, Vec<Signature>)> {
        let ((body, span), mut fresh) = (parse_query(text, sources)?, Fresh::default());
        let mut parts = match body {
            Formula::And(parts) => parts,
            other => vec![other],
        };
        let (mut shown, mut first) = (Vec::new(), None);
        for part in &mut parts {
            let Formula::Atom(atom) = part else { continue };
            if self.schema.relations[self.schema.relation_of(atom)?].is_inline {
                return Err(Diagnostic::error(
                    atom.span,
                    format!("`{}` is `inline`, so it has no facts to show", atom.name.text),
                ));
            }
            atom.args.iter_mut().for_each(|arg| arg.rewrite(&mut |it| fresh.name_wildcard(it)));
            shown.push(Signature::new(&atom.name.text, atom.args.len()));
            first.get_or_insert_with(|| atom.clone());
        }
        let head = first.ok_or_else(|| Diagnostic::error(span, "a query needs an atom, such as `path(1, _)`"))?;
        let clause =
            Clause { heads: vec![head], subsumer: None, body: Some(Formula::And(parts)), plans: Vec::new(), span };
        let mut lowering = Lowering::new(&self.schema, name.into(), functors);
        let answers: RelId = lowering.relation(name, shown.iter().map(|it| it.arity).sum());
        for mut rule in check::rules(&clause, &self.schema, true, &mut fresh)? {
            let atoms = rule.body.iter().filter(|it| it.matched().is_some()).take(shown.len());
            rule.head.args = atoms.flat_map(|atom| atom.args.clone()).collect();
            lowering.rule_for(answers, &rule)?;
        }
        Ok((lowering.module, shown))
    }

    /// The fact that a query spells out, if it is one atom of constants.
    pub fn fact(&self, text: &str) -> Option<Batch> {
        let (Formula::Atom(head), _) = parse_query(text, &mut Sources::default()).ok()? else { return None };
        let clause = Clause { heads: vec![head], subsumer: None, body: None, plans: Vec::new(), span: Span::default() };
        let mut lowering = Lowering::new(&self.schema, String::new(), Vec::new());
        lowering.rule(check::rules(&clause, &self.schema, true, &mut Fresh::default()).ok()?.first()?).ok()?;
        lowering.module.rules.is_empty().then_some(lowering.facts)
    }

    /// Says why a row from outside cannot be a fact of a declared relation.
    pub fn misfit(&self, name: &str, row: &[Value], terms: &Terms) -> Option<String> {
        use slog_frontend::intrinsic::Primitive::{Float, Symbol};
        let columns = &self.schema.relations[self.schema.find(name)?].columns;
        let fits = |value: Value, sort: Sort| match (sort, terms.get(value)) {
            (Sort::Compound(at), term) => {
                let compound = &self.schema.types.compounds[at];
                compound.open(value, terms).is_some() || compound.is_record && term == Term::Int(0)
            }
            (Sort::Primitive(own), Term::Int(_)) => own.is_integer(),
            (Sort::Primitive(own), term) => matches!((own, term), (Float, Term::Float(_)) | (Symbol, Term::Str(_))),
        };
        if columns.len() != row.len() {
            return Some(format!("`{name}` has {} columns, not {}", columns.len(), row.len()));
        }
        let (&value, column) = row.iter().zip(columns).find(|(value, column)| !fits(**value, column.of_type.sort))?;
        Some(format!(
            "`{}` of `{name}` is of type `{}`, which {} is not",
            column.name,
            column.of_type.name,
            terms.abridge(value)
        ))
    }
}

impl Notation for Analysis {
    fn fact(&self, name: &str, fields: &[Option<Value>], terms: &Terms, longest: usize) -> Option<String> {
        let columns =
            Some(&self.schema.relations[self.schema.find(name)?].columns).filter(|it| it.len() == fields.len())?;
        let mut text = format!("{name}(");
        for (at, (field, column)) in fields.iter().zip(columns).enumerate() {
            text.push_str(if at > 0 { ", " } else { "" });
            match field {
                Some(value) => {
                    spell(&mut text, *value, column.of_type.sort, Style::Source(longest), (terms, &self.schema.types))
                }
                None => text.push('_'),
            }
        }
        Some(text + ")")
    }
}
