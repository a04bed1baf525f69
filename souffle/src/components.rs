//! Replaces each instance of a component by its content. What an instance declares gets its name in front, and any other
//! name is left for the scopes around it.

use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};
use slog_frontend::diagnostic::Diagnostic;

use crate::Checked;
use crate::syntax::ast::{Atom, Component, ComponentType, Definition, Formula, Item, Kind, Name, Term};
use crate::syntax::token::Token;

const DEEPEST_INSTANCE: usize = 200;
const MOST_ITEMS: usize = 1 << 21;

/// What each parameter stands for.
type Binding = FxHashMap<Arc<str>, Arc<str>>;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Space {
    Relation,
    Type,
    Branch,
}

type Visit<'a> = &'a mut dyn FnMut(Space, &mut Name);

fn visit_term(term: &mut Term, visit: Visit) {
    term.rewrite(&mut |term| match &mut term.kind {
        Kind::Branch(name) => visit(Space::Branch, name),
        Kind::Cast(name) => visit(Space::Type, name),
        Kind::Aggregate(_, body) => visit_formula(body, visit),
        _ => {}
    });
}

fn visit_atom(atom: &mut Atom, visit: Visit) {
    visit(Space::Relation, &mut atom.name);
    atom.args.iter_mut().for_each(|arg| visit_term(arg, visit));
}

fn visit_formula(formula: &mut Formula, visit: Visit) {
    match formula {
        Formula::Atom(atom) => visit_atom(atom, visit),
        Formula::Test(_, sides, _) => sides.iter_mut().for_each(|side| visit_term(side, visit)),
        Formula::Not(inner) => visit_formula(inner, visit),
        Formula::And(parts) | Formula::Or(parts) => parts.iter_mut().for_each(|part| visit_formula(part, visit)),
    }
}

/// Visits the names that an item declares.
fn visit_declared(item: &mut Item, visit: Visit) {
    match item {
        Item::Relation(it) => visit(Space::Relation, &mut it.name),
        Item::Type(name, definition) => {
            visit(Space::Type, name);
            if let Definition::Algebraic(branches) = definition {
                branches.iter_mut().for_each(|(name, _)| visit(Space::Branch, name));
            }
        }
        _ => {}
    }
}

fn visit_used(item: &mut Item, visit: Visit) {
    match item {
        Item::Clause(it) => {
            it.heads.iter_mut().chain(&mut it.subsumer).for_each(|atom| visit_atom(atom, visit));
            it.body.iter_mut().for_each(|body| visit_formula(body, visit));
        }
        Item::Directive(it) => visit(Space::Relation, &mut it.relation),
        Item::Relation(it) => it.attributes.iter_mut().for_each(|it| visit(Space::Type, &mut it.of_type)),
        Item::Type(_, Definition::Subset(base)) => visit(Space::Type, base),
        Item::Type(_, Definition::Union(members)) => members.iter_mut().for_each(|it| visit(Space::Type, it)),
        Item::Type(_, Definition::Record(fields)) => {
            fields.iter_mut().for_each(|it| visit(Space::Type, &mut it.of_type))
        }
        Item::Type(_, Definition::Algebraic(branches)) => {
            branches.iter_mut().flat_map(|(_, fields)| fields).for_each(|it| visit(Space::Type, &mut it.of_type));
        }
        _ => {}
    }
}

/// The components that enclose some place, from the outermost.
type Scope<'a> = Vec<&'a Component>;

struct Instantiator<'a> {
    program: &'a [Item],
    items_made: usize,
}

fn declared_in<'a>(items: &'a [Item], name: &str) -> Option<&'a Component> {
    items.iter().find_map(|item| match item {
        Item::Component(it) if *it.own.name.text == *name => Some(it),
        _ => None,
    })
}

impl<'a> Instantiator<'a> {
    /// The scope inside the component with this name. One is seen from its own scope, and from all that inherit that.
    fn find(
        &self,
        name: &str,
        scope: &[&'a Component],
        binding: &Binding,
        seen: &mut Vec<&'a Component>,
    ) -> Option<Scope<'a>> {
        let inner = (1..=scope.len()).rev().find_map(|depth| self.find_within(name, &scope[..depth], binding, seen));
        inner.or_else(|| Some(vec![declared_in(self.program, name)?]))
    }

    fn find_within(
        &self,
        name: &str,
        scope: &[&'a Component],
        binding: &Binding,
        seen: &mut Vec<&'a Component>,
    ) -> Option<Scope<'a>> {
        let (&own, outside) = scope.split_last()?;
        if let Some(found) = declared_in(&own.items, name) {
            return Some([scope, &[found]].concat());
        }
        if seen.iter().any(|it| std::ptr::eq(*it, own)) {
            return None;
        }
        seen.push(own);
        own.bases.iter().find_map(|base| {
            let base = binding.get(&base.name.text).unwrap_or(&base.name.text);
            self.find_within(name, &self.find(base, outside, binding, &mut seen.clone())?, binding, seen)
        })
    }

    fn resolve(
        &self,
        used: &ComponentType,
        scope: &[&'a Component],
        binding: &Binding,
    ) -> Checked<(Scope<'a>, Binding)> {
        let bound = |name: &Name| binding.get(&name.text).unwrap_or(&name.text).clone();
        // A parameter of what inherits this component may have the name of one of its own bases.
        let is_parameter = scope.iter().flat_map(|it| &it.own.args).any(|it| it.text == used.name.text);
        let name = if is_parameter { bound(&used.name) } else { used.name.text.clone() };
        let error = |text| Diagnostic::error(used.name.span, text);
        let inside = self.find(&name, scope, binding, &mut Vec::new());
        let inside = inside.ok_or_else(|| error(format!("the component `{name}` is not declared")))?;
        let (parameters, mut binding) = (&inside[inside.len() - 1].own.args, binding.clone());
        if parameters.len() != used.args.len() {
            return Err(error(format!(
                "the component `{name}` takes {} parameters, not {}",
                parameters.len(),
                used.args.len()
            )));
        }
        binding.extend(parameters.iter().map(|it| it.text.clone()).zip(used.args.iter().map(bound)));
        Ok((inside, binding))
    }

    /// The items of a component and of its bases, but for the clauses that `overridden` names.
    fn content(
        &mut self,
        used: &ComponentType,
        (scope, binding): (&[&'a Component], &Binding),
        overridden: &[&Name],
        depth: usize,
    ) -> Checked<Vec<Item>> {
        if depth > DEEPEST_INSTANCE || self.items_made > MOST_ITEMS {
            return Err(Diagnostic::error(
                used.name.span,
                "this component inherits or instantiates itself without end",
            ));
        }
        let (scope, binding) = self.resolve(used, scope, binding)?;
        let (component, mut content) = (scope[scope.len() - 1], Vec::new());
        let overrides = Vec::from_iter(
            component.items.iter().filter_map(|it| if let Item::Override(name) = it { Some(name) } else { None }),
        );
        for base in &component.bases {
            let inherited = self.content(base, (&scope, &binding), &[overridden, &overrides].concat(), depth + 1)?;
            let is_parameter = component.own.args.iter().any(|it| it.text == base.name.text);
            overrides.iter().filter(|_| !is_parameter).try_for_each(|name| check_override(name, &inherited))?;
            content.extend(inherited);
        }
        for item in &component.items {
            let mut item = match item {
                Item::Instance(name, of_type) => {
                    content.extend(self.instance(name, of_type, (&scope, &binding), depth + 1)?);
                    continue;
                }
                Item::Relation(it) if let Some(name) = overrides.iter().find(|name| name.text == it.name.text) => {
                    return Err(Diagnostic::error(
                        name.span,
                        format!("`{}` is not inherited, so it cannot be overridden", name.text),
                    ));
                }
                Item::Component(_) | Item::Override(_) => continue,
                _ => item.clone(),
            };
            let mut bind = |space, name: &mut Name| {
                binding.get(&name.text).filter(|_| space == Space::Type).inspect(|&own| name.text = own.clone());
            };
            visit_declared(&mut item, &mut bind);
            visit_used(&mut item, &mut bind);
            if let Item::Clause(clause) = &mut item {
                clause.heads.retain(|head| overridden.iter().all(|name| name.text != head.name.text));
            }
            content.push(item);
        }
        self.items_made += 1 + content.len();
        Ok(content)
    }

    fn instance(
        &mut self,
        name: &Name,
        of_type: &ComponentType,
        place: (&[&'a Component], &Binding),
        depth: usize,
    ) -> Checked<Vec<Item>> {
        let (mut content, mut declared) = (self.content(of_type, place, &[], depth)?, FxHashSet::default());
        content
            .iter_mut()
            .for_each(|item| visit_declared(item, &mut |space, it| _ = declared.insert((space, it.text.clone()))));
        let mut qualify = |space, it: &mut Name| {
            if declared.contains(&(space, it.text.clone())) {
                it.text = format!("{}.{}", name.text, it.text).into();
            }
        };
        for item in &mut content {
            visit_declared(item, &mut qualify);
            visit_used(item, &mut qualify);
        }
        Ok(content)
    }
}

fn check_override(name: &Name, inherited: &[Item]) -> Checked<()> {
    let is_fixed = |item: &Item| matches!(item, Item::Relation(it) if it.name.text == name.text && it.qualifiers.iter().all(|it| it.0 != Token::Overridable));
    match inherited.iter().any(is_fixed) {
        true => Err(Diagnostic::error(name.span, format!("`{}` is not declared `overridable`", name.text))),
        false => Ok(()),
    }
}

/// A type, a relation and a component cannot share a name.
fn check_clashes(program: &[Item]) -> Checked<()> {
    let mut kinds = FxHashMap::default();
    for item in program {
        let (name, kind) = match item {
            Item::Type(name, _) => (name, "type"),
            Item::Relation(it) => (&it.name, "relation"),
            Item::Component(it) => (&it.own.name, "component"),
            Item::Instance(name, _) => (name, "instance"),
            _ => continue,
        };
        if let Some(other) = kinds.insert(&name.text, kind).filter(|&other| other != kind) {
            return Err(Diagnostic::error(
                name.span,
                format!("this {kind} has the name of the {other} `{}`", name.text),
            ));
        }
    }
    Ok(())
}

pub fn instantiate(mut program: Vec<Item>) -> Checked<Vec<Item>> {
    check_clashes(&program)?;
    let (mut instantiator, mut made) = (Instantiator { program: &program, items_made: 0 }, Vec::new());
    for item in &program {
        match item {
            Item::Instance(name, of_type) => {
                made.extend(instantiator.instance(name, of_type, (&[], &Binding::default()), 0)?)
            }
            // Its overrides are checked even if it has no instance.
            Item::Component(it)
                if it.own.args.is_empty() && it.items.iter().any(|it| matches!(it, Item::Override(_))) =>
            {
                instantiator.content(&it.own, (&[], &Binding::default()), &[], 0)?;
            }
            Item::Override(name) => {
                return Err(Diagnostic::error(name.span, "only a component can override a relation"));
            }
            _ => {}
        }
    }
    program.retain(|item| !matches!(item, Item::Component(_) | Item::Instance(..)));
    program.append(&mut made);
    Ok(program)
}
