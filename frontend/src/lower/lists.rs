//! Lists are chains of `$cons` facts. A splice that is not last asks helper rules to split or append.
//!
//! Each splice has helpers of its own: shared ones would tie unrelated rules into one cycle.

use super::Lowered;
use super::flatten::{Facts, Flattener};

use crate::builtin::Builtin;
use crate::core::Arg;
use crate::source::Span;
use crate::syntax::{Expr, Forest, Kind};
use crate::term::{CONS, NIL};

const ANY_LIST: &str = "(ANSWER ?[]) (ANSWER ?[_ _ ...])";

const SUFFIXES: &str = "
    [(ASK l) ($list? l) --> (ANSWER l l)]
    [(ANSWER l [_ t ...]) --> (ANSWER l t)]";

const SPLITS: &str = "
    [(ASK l) ($list? l) --> (ANSWER l [] l)]
    [(ASK [_ t ...]) --> (ASK t)]
    [(ASK (= l [x t ...])) (ANSWER t front back) --> (ANSWER l [x front ...] back)]";

const APPEND: &str = "
    [(ASK (= a []) b) --> (ANSWER a b b)]
    [(ASK [_ t ...] b) --> (ASK t b)]
    [(ASK (= a [x t ...]) b) (ANSWER t b rest) --> (ANSWER a b [x rest ...])]";

fn is_splice(item: &Expr) -> bool {
    item.kind == Kind::Splice
}

fn relocate(expr: &mut Expr, span: Span) {
    expr.span = span;
    expr.parts.iter_mut().for_each(|part| relocate(part, span));
}

impl Flattener<'_> {
    /// Adds a copy of some helper rules, and returns its names for `ASK` and `ANSWER`.
    fn helpers(&mut self, template: &str, span: Span) -> (String, String) {
        let (ask, answer) = (self.schema.helper_name("do-list"), self.schema.helper_name("list"));
        let text = template.replace("ASK", &ask).replace("ANSWER", &answer);
        for form in Forest::read(&text, 0, &mut Vec::new()).forms() {
            let mut rule = Expr::parse(form, true).expect("the templates are well formed");
            relocate(&mut rule, span);
            self.schema.backlog.push_back((rule, self.flat.origin));
        }
        (ask, answer)
    }

    pub fn any_list(&mut self, list: &Arg, span: Span) -> Lowered<()> {
        let (_, lists) = self.helpers(ANY_LIST, span);
        self.lookup(&lists, None, vec![list.clone()], span)
    }

    pub fn list_pattern(&mut self, items: &[Expr], span: Span) -> Lowered<Arg> {
        let (elements, rest) = items.split_at(items.iter().position(is_splice).unwrap_or(items.len()));
        let elements = self.patterns(elements)?;
        let mut list = match rest {
            [] => {
                let nil = self.fresh(span);
                self.lookup(NIL, Some(nil), Vec::new(), span)?;
                Arg::Var(nil)
            }
            [last] => {
                let tail = self.pattern(&last.parts[0])?;
                if elements.is_empty() {
                    self.call(Builtin::IsList, vec![tail.clone()], span);
                }
                tail
            }
            _ => {
                let tail = Arg::Var(self.fresh(span));
                self.splits.push_back((tail.clone(), rest.to_vec()));
                tail
            }
        };
        for element in elements.into_iter().rev() {
            let cell = self.fresh(span);
            self.lookup(CONS, Some(cell), vec![element, list], span)?;
            list = Arg::Var(cell);
        }
        Ok(list)
    }

    pub fn finish_splits(&mut self) -> Lowered<()> {
        while let Some((list, items)) = self.splits.pop_front() {
            let (front, span) = (&items[0].parts[0], items[0].span);
            let wants_front = front.kind != Kind::Wildcard;
            let (ask, answer) = self.helpers(if wants_front { SPLITS } else { SUFFIXES }, span);
            self.request(span, |this, facts| this.add_fact(&ask, vec![list.clone()], span, facts))?;
            let mut args = vec![list];
            if wants_front {
                args.push(self.pattern(front)?);
            }
            args.push(self.list_pattern(&items[1..], span)?);
            self.lookup(&answer, None, args, span)?;
        }
        Ok(())
    }

    pub fn build_list(&mut self, items: &[Expr], span: Span, facts: &mut Facts) -> Lowered<Arg> {
        let (elements, rest) = items.split_at(items.iter().position(is_splice).unwrap_or(items.len()));
        let elements = elements.iter().map(|element| self.build(element, facts)).collect::<Lowered<Vec<_>>>()?;
        let tail = match rest {
            [] => self.add_fact(NIL, Vec::new(), span, facts)?,
            [last] => self.build_tail(&last.parts[0], facts)?,
            [front, back @ ..] => self.append(front, back)?,
        };
        elements.into_iter().rev().try_fold(tail, |list, element| self.add_fact(CONS, vec![element, list], span, facts))
    }

    /// Only a list may be spliced, so that every chain ends in `$nil`.
    fn build_tail(&mut self, tail: &Expr, facts: &mut Facts) -> Lowered<Arg> {
        let value = self.build(tail, facts)?;
        match facts.atoms.iter().find(|atom| atom.id == value.var()) {
            Some(built) if self.schema.relations[built.rel.index()].signature.is_internal() => {}
            Some(_) => self.call(Builtin::IsList, vec![Arg::Int(0)], tail.span),
            None => self.call(Builtin::IsList, vec![value.clone()], tail.span),
        }
        Ok(value)
    }

    fn append(&mut self, front: &Expr, back: &[Expr]) -> Lowered<Arg> {
        let span = front.span;
        let (ask, answer) = self.helpers(APPEND, span);
        let mut args = Vec::new();
        self.request(span, |this, facts| {
            args = vec![this.build(&front.parts[0], facts)?, this.build_list(back, span, facts)?];
            this.add_fact(&ask, args.clone(), span, facts)
        })?;
        let whole = Arg::Var(self.fresh(span));
        args.push(whole.clone());
        self.lookup(&answer, None, args, span)?;
        Ok(whole)
    }
}
