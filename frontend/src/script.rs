//! A program as it has been written so far, and its compilation.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustc_hash::FxHashSet;
use slog_threads::Pool;

use crate::batch::{Batch, Given};
use crate::builtin::{Builtin, Registered, Sort};
use crate::compiled::{Compiled, Query};
use crate::core::{Computed, Literal, Program, RelId, Relation, Rule, Stratum};
use crate::declarations::{Declarations, is_declaration};
use crate::diagnostic::Diagnostic;
use crate::lower::{self, Meaning, Schema};
use crate::module::{Module, SharedNotation};
use crate::source::{Sources, Span};
use crate::syntax::{Expr, Forest, Form, Kind, Name, ground_fact};
use crate::term::Signature;
use crate::{flow, lint, rewrite, strata};

#[derive(Clone, Default)]
pub struct Script {
    pub sources: Sources,
    /// Shared, since a script is copied before each change that may fail.
    rules: Vec<Arc<Expr>>,
    computed: FxHashSet<Name>,
    pub declarations: Declarations,
    pub functions: BTreeMap<Signature, Registered>,
    /// The names of relations that are taken to have data, though none has been given.
    pub expected: BTreeSet<String>,
    given: BTreeMap<Signature, Given>,
    included: FxHashSet<PathBuf>,
    /// Each query as a rule, unless a module has that, with the clauses that an answer shows.
    queries: Vec<(Option<Expr>, Vec<Signature>)>,
    /// What another front end has made. Each has the functors of those before it, and perhaps more.
    pub modules: Vec<Arc<Module>>,
    pub notation: SharedNotation,
    /// As in [`Program`].
    pub libraries: Vec<Vec<PathBuf>>,
    pub symbols: Vec<Arc<str>>,
}

impl Script {
    /// Reads source files, each a name, a text and the path that its `#include`s start from, and returns their ground
    /// facts. `read` fetches an included file.
    pub fn add(
        &mut self,
        files: Vec<(String, String, Option<PathBuf>)>,
        read: &dyn Fn(&Path) -> Result<String, String>,
        pool: &Pool,
    ) -> Result<Vec<Batch>, Vec<Diagnostic>> {
        let (mut errors, mut batch, mut pieces) = (Vec::new(), Batch::default(), Vec::new());
        let mut pending: Vec<_> =
            files.into_iter().filter(|(.., path)| path.as_deref().is_none_or(|path| self.is_new(path))).collect();
        let texts: Vec<std::sync::OnceLock<std::sync::Arc<str>>> = vec![Default::default(); MAX_FILES];
        let mut forests = Vec::new();
        while !pending.is_empty() {
            let (name, text, path) = pending.remove(0);
            let file = self.sources.add(&name, &text);
            let Some(slot) = texts.get(forests.len()) else {
                return Err(vec![Diagnostic::error(
                    Span { file, start: 0, end: 0 },
                    format!("a program may have at most {MAX_FILES} files"),
                )]);
            };
            let text = slot.get_or_init(|| self.sources.files()[file as usize].text.clone());
            let take =
                |form: Form, batch: &mut Batch| computed_names(form).is_none() && self.takes_as_data(form, batch);
            let forest = match Forest::read_apart(text, file, pool, take) {
                Some((forest, own)) => {
                    pieces.extend(Batch::join(own, pool));
                    forest
                }
                None => Forest::read_without(text, file, &mut errors, |form| take(form, &mut batch)),
            };
            for (directive, target) in includes(&forest) {
                match self.include(target, path.as_deref(), read) {
                    Ok(file) => pending.extend(file),
                    Err(cause) => errors.push(Diagnostic::error(directive.span(), cause)),
                }
            }
            forest.forms().filter_map(computed_names).for_each(|names| self.computed.extend(names));
            forests.push(forest);
        }
        // A `comp` anywhere decides what the facts everywhere mean, also those that were read before it.
        let has_computed = |it: &Batch| it.terms.signatures().iter().any(|it| self.computed.contains(it.name.as_str()));
        if (has_computed(&batch) || pieces.iter().any(has_computed)) && errors.is_empty() {
            (forests, batch, pieces) = (forests.iter().map(Forest::read_again).collect(), Batch::default(), Vec::new());
        }
        // Forms that were repaired after an error would only give more errors.
        let forests = forests.iter().filter(|_| errors.is_empty()).collect::<Vec<_>>();
        forests.into_iter().for_each(|forest| self.interpret(forest, &mut batch, &mut errors));
        pieces.push(batch);
        self.note(pool.map(&pieces, Batch::relations).into_iter().flatten());
        if errors.is_empty() { Ok(pieces) } else { Err(errors) }
    }

    /// Whether a file is part of the program.
    pub fn has_read(&self, path: &Path) -> bool {
        path.canonicalize().is_ok_and(|path| self.included.contains(&path))
    }

    pub fn has_rules(&self) -> bool {
        !self.rules.is_empty() || !self.modules.is_empty()
    }

    /// Whether any rule may compute with numbers, whatever data comes.
    pub fn may_compute(&self) -> bool {
        let computes = |it: &lint::Mention| {
            it.folded.is_some()
                || Builtin::named(&it.signature.name, it.signature.arity)
                    .is_some_and(|builtin| builtin.expects(0, it.signature.arity) != Sort::Any)
        };
        !self.declarations.lattices.is_empty() || lint::mentions(self.forms()).iter().any(computes)
    }

    fn is_new(&mut self, path: &Path) -> bool {
        self.included.insert(path.canonicalize().unwrap_or(path.to_owned()))
    }

    fn include(
        &mut self,
        target: Option<String>,
        from: Option<&Path>,
        read: &dyn Fn(&Path) -> Result<String, String>,
    ) -> Result<Option<(String, String, Option<PathBuf>)>, String> {
        let target = target.ok_or("`#include` needs a file name in quotes")?;
        let path = from.and_then(Path::parent).unwrap_or(Path::new("")).join(target);
        let text = read(&path)?;
        Ok(self.is_new(&path).then(|| (path.display().to_string(), text, Some(path))))
    }

    fn takes_as_data(&self, form: Form, batch: &mut Batch) -> bool {
        let reserved = |tag: &str| matches!(tag, "=" | "or" | "~") || self.computed.contains(tag);
        ground_fact(form, reserved, batch)
    }

    fn interpret(&mut self, forest: &Forest, batch: &mut Batch, errors: &mut Vec<Diagnostic>) {
        let mut forms = forest.forms();
        while let Some(form) = forms.next() {
            if form.text() == "#include" {
                forms.next();
            } else if computed_names(form).is_none() && !self.takes_as_data(form, batch) {
                match Expr::parse(form, false) {
                    Ok(form) if is_declaration(&form) => errors.extend(self.declarations.add(&form).err()),
                    Ok(rule) => self.rules.push(rule.into()),
                    Err(error) => errors.push(error),
                }
            }
        }
    }

    /// Records that these relations have facts from outside the rules.
    pub fn note(&mut self, relations: impl IntoIterator<Item = (Signature, Given)>) {
        for (signature, Given { is_nested, floats }) in relations {
            let known = self.given.entry(signature).or_default();
            known.is_nested |= is_nested;
            known.floats.extend(floats);
        }
    }

    /// All that has been noted.
    pub fn given(&self) -> &BTreeMap<Signature, Given> {
        &self.given
    }

    /// Adds a pattern to be answered: one or more clauses, as in a body.
    pub fn ask(&mut self, text: &str) -> Result<(), Vec<Diagnostic>> {
        let file = self.sources.add("query", text);
        let (text, mut errors) = (self.sources.files()[file as usize].text.clone(), Vec::new());
        let forest = Forest::read(&text, file, &mut errors);
        let span = Span { file, start: 0, end: text.len() as u32 };
        let mut body: Vec<Expr> = forest
            .forms()
            .filter_map(|form| Expr::parse(form, false).map_err(|error| errors.push(error)).ok())
            .collect();
        body.iter().for_each(|clause| {
            clause.walk(&mut |part| {
                if matches!(part.kind, Kind::Assert | Kind::Rule | Kind::Forward | Kind::Backward) {
                    errors.push(Diagnostic::error(
                        part.span,
                        "a query only matches: it cannot assert facts or hold rules",
                    ));
                }
            })
        });
        let (schema, mut columns, mut clauses) =
            (self.schema(&[], &lint::mentions(self.rules.iter().map(Arc::as_ref))), Vec::new(), Vec::new());
        for clause in &mut body {
            let named = clause.parts.iter().position(|part| part.tag().is_some()).filter(|_| clause.is_equation());
            let shown = if let Some(at) = named { &mut clause.parts[at] } else { clause };
            let is_stored = |tag: &&str| schema.meaning(tag, shown.parts.len(), shown.parts.first()) == Meaning::Stored;
            let Some(tag) = shown.tag().filter(is_stored).filter(|_| !shown.connects("or") && !shown.connects("and"))
            else {
                continue;
            };
            clauses.push(Signature::new(tag, shown.parts.len()));
            for part in &mut shown.parts {
                columns.push(Expr::var(&format!("$answer{}", columns.len()), part.span));
                *part = Expr::clause("=", vec![columns[columns.len() - 1].clone(), part.clone()], part.span);
            }
        }
        if errors.is_empty() && clauses.is_empty() {
            errors.push(Diagnostic::error(span, "a query needs a pattern over a relation, such as `(path 1 _)`"));
        }
        body.extend([
            Expr::new(Kind::Forward, Vec::new(), span),
            Expr::clause(&query_name(self.queries.len()), columns, span),
        ]);
        self.queries.push((Some(Expr::new(Kind::Rule, body, span)), clauses));
        if errors.is_empty() { Ok(()) } else { Err(errors) }
    }

    /// The relation in which a module is to put the answers to the next query.
    pub fn next_query(&self) -> String {
        query_name(self.queries.len())
    }

    /// Adds the module that answers that query.
    pub fn ask_module(&mut self, module: Module, clauses: Vec<Signature>) {
        self.modules.push(module.into());
        self.queries.push((None, clauses));
    }

    /// Drops the rules of the first module that bear neither on these relations nor on any other rule or query. Returns
    /// the relations that it still needs.
    pub fn keep_only(&mut self, wanted: impl IntoIterator<Item = Signature>) -> BTreeSet<Signature> {
        let mut wanted: FxHashSet<Signature> = wanted.into_iter().chain(self.named()).collect();
        let Some((first, others)) = self.modules.split_first_mut() else { return BTreeSet::new() };
        for module in others {
            let read = module.rules.iter().flat_map(Rule::reads);
            wanted.extend(read.filter_map(|rel| module.relations.get(rel.index())).cloned());
        }
        let first = Arc::make_mut(first);
        let roots = (0..).map(RelId).zip(&first.relations).filter(|(_, signature)| wanted.contains(signature));
        let needed = first.keep_only(Vec::from_iter(roots.map(|(rel, _)| rel)));
        needed.into_iter().map(|rel| first.relations[rel.index()].clone()).collect()
    }

    fn forms(&self) -> impl Iterator<Item = &Expr> {
        self.rules.iter().map(Arc::as_ref).chain(self.queries.iter().flat_map(|(rule, _)| rule))
    }

    /// Every relation that a rule or a query may name, if facts were given for it.
    pub fn mentioned(&self) -> BTreeSet<Signature> {
        let mut mentioned = self.used();
        let declared = self.declarations.columns.iter().map(|columns| columns.signature.clone());
        mentioned.extend(declared.chain(self.linked().cloned()));
        mentioned
    }

    fn linked(&self) -> impl Iterator<Item = &Signature> {
        self.modules.iter().flat_map(|module| &module.relations).filter(|signature| !signature.is_internal())
    }

    /// The relations that have facts from outside the rules, or that a rule in Slog names.
    fn used(&self) -> BTreeSet<Signature> {
        self.named().chain(self.given.keys().cloned()).filter(|signature| !signature.is_internal()).collect()
    }

    fn named(&self) -> impl Iterator<Item = Signature> + use<> {
        let mentions = lint::mentions(self.forms()).into_iter();
        mentions.flat_map(|mention| mention.folded.into_iter().chain([mention.signature]))
    }

    fn schema(&self, earlier: &[Relation], mentions: &[lint::Mention]) -> Schema {
        let mut schema = Schema::continuing(earlier);
        (schema.computed_names, schema.functions) = (self.computed.clone(), self.functions.clone());
        for mention in mentions.iter().filter(|mention| mention.is_written) {
            if schema.defined.insert(mention.signature.clone())
                && self.computed.contains(mention.signature.name.as_str())
            {
                schema.computed.push(Computed { signature: mention.signature.clone(), rules: Vec::new() });
            }
        }
        schema.defined.extend(self.linked().cloned());
        for (signature, Given { is_nested, floats }) in &self.given {
            let rel = schema.relation(&signature.name, signature.arity);
            schema.relations[rel.index()].keyed |= is_nested;
            floats.iter().for_each(|&column| schema.relations[rel.index()].floats[column] = true);
            schema.defined.insert(signature.clone());
        }
        schema
    }

    /// `earlier` are the relations of the version that a database already holds. The interpreter wants no `rewrites`, so
    /// that it checks those too.
    pub fn compile(&self, earlier: &[Relation], rewrites: bool) -> Result<Compiled, Vec<Diagnostic>> {
        let mentions = lint::mentions(self.forms());
        let (mut schema, mut messages) = (self.schema(earlier, &mentions), Vec::new());
        if let Some(signature) = self.given.keys().find(|signature| self.computed.contains(signature.name.as_str())) {
            let span =
                mentions.iter().find(|mention| mention.signature.name == signature.name).map(|mention| mention.span);
            messages.push(Diagnostic::error(
                span.unwrap_or_default(),
                format!("`{signature}` is computed, but has stored facts"),
            ));
        }
        messages.extend(lower::check_relation_count(&schema));
        let mut rules = lower::lower(self.forms(), &mut schema, &mut messages);
        let query = |(number, (_, clauses)): (usize, &(Option<Expr>, Vec<Signature>))| {
            let answers = schema.relation(&query_name(number), clauses.iter().map(|clause| clause.arity).sum());
            Query { answers, clauses: clauses.clone() }
        };
        let (queries, patterns) =
            (self.queries.iter().enumerate().map(query).collect(), std::mem::take(&mut schema.patterns));

        let defined = schema.defined.iter().chain(self.functions.keys()).cloned().collect();
        let mut warnings = lint::never_written(&mentions, &defined, &self.expected);
        warnings.extend(self.rules.iter().flat_map(|rule| lint::odd_variables(rule)));
        warnings.extend(lint::hiding(&mentions, &self.functions));
        warnings.extend(lint::unevaluated(&mentions));
        warnings.extend(rules.iter().chain(schema.computed.iter().flat_map(|it| &it.rules)).flat_map(lint::mistyped));
        if !self.declarations.columns.is_empty() {
            warnings.extend(lint::undeclared(&self.declarations, &self.used()));
        }
        self.modules.iter().for_each(|module| rules.extend(module.link(&mut schema)));
        let program = self.arrange(rules.clone(), schema, rewrites, &mut messages).into();
        warnings.retain(|warning| messages.iter().all(|error| error.span != warning.span));
        messages.extend(warnings);
        messages.sort_by(|a, b| (a.span, &a.message).cmp(&(b.span, &b.message)));
        messages.dedup_by(|a, b| (a.span, &a.message) == (b.span, &b.message));
        if messages.iter().any(|message| message.is_error) {
            return Err(messages);
        }
        Ok(Compiled { program, rules, queries, warnings: messages, notation: self.notation.clone(), patterns })
    }

    /// Adds the rules that lattices and drafts need, and puts all in strata.
    fn arrange(
        &self,
        mut rules: Vec<Rule>,
        mut schema: Schema,
        rewrites: bool,
        messages: &mut Vec<Diagnostic>,
    ) -> Program {
        if !schema.restrictions.is_empty() {
            let (mut recursions, count) = (strata::recursions(&rules, &schema), schema.restrictions.len());
            if rewrites {
                lower::extremes::lower(&mut rules, &mut schema, &recursions);
            }
            if schema.restrictions.len() < count {
                recursions = strata::recursions(&rules, &schema);
            }
            lower::restrictions::lower(&mut rules, &mut schema, &recursions);
        }
        let mut first_steps = Vec::new();
        if rewrites {
            let is_given = |signature: &Signature| self.given.contains_key(signature);
            first_steps = rewrite::linearise(&mut rules, &self.declarations.lattices, is_given, &mut schema);
            rules = rewrite::rewrite(rules, !self.declarations.lattices.is_empty(), &mut schema);
        }
        messages.extend(lower::lattices::lower(&mut rules, &self.declarations.lattices, &mut schema));
        let given = lower::drafts::lower(&mut rules, &mut schema);
        let (mut strata, contradictions) = strata::stratify(rules, &mut schema).unwrap_or_else(|errors| {
            messages.extend(errors);
            Default::default()
        });
        let Schema { mut relations, computed, lattices, .. } = schema;
        lower::lattices::admit_first_offers(&mut strata, &lattices);
        let first = [given, Stratum { rules: first_steps, ..Stratum::default() }];
        strata.splice(..0, first.into_iter().filter(|stratum| !stratum.rules.is_empty()));
        for stratum in &mut strata {
            stratum.nodes = strata::nodes(stratum, &computed);
            for rule in stratum.all_rules() {
                let atoms = rule.body.iter().filter_map(Literal::matched).chain(&rule.heads);
                atoms.filter(|atom| atom.id.is_some()).for_each(|atom| relations[atom.rel.index()].keyed = true);
            }
        }
        let functors = self.modules.last().map_or(Vec::new(), |module| module.functors.clone());
        let (libraries, symbols) = (self.libraries.clone(), self.symbols.clone());
        let mut program = Program {
            relations,
            computed,
            strata,
            contradictions,
            lattices,
            has_floats: false,
            functors,
            libraries,
            symbols,
        };
        flow::infer_floats(&mut program);
        messages.extend(flow::leaks(&program));
        program
    }
}

const MAX_FILES: usize = 4096;

fn query_name(number: usize) -> String {
    format!("$query{number}")
}

fn includes<'a>(forest: &'a Forest<'a>) -> impl Iterator<Item = (Form<'a>, Option<String>)> {
    let followers = forest.forms().skip(1).map(Some).chain([None]);
    let directives = forest.forms().zip(followers).filter(|(form, _)| form.text() == "#include");
    directives.map(|(form, next)| (form, next.and_then(Form::string)))
}

/// The names in `(comp name …)`.
fn computed_names(form: Form) -> Option<Vec<Name>> {
    let names = || form.children().skip(1).map(|name| crate::syntax::is_name(name.text()).then(|| name.text().into()));
    (form.tag() == Some("comp")).then(|| names().collect::<Option<Vec<Name>>>())?.filter(|names| !names.is_empty())
}
