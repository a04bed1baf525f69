//! Lowers calls of functors. A stateful one sees a record or an algebraic value as Soufflé lays it out, so computed relations
//! convert each such argument, and the result.

use slog_frontend::builtin::{Builtin, Linkage};
use slog_frontend::core::{Arg, Callee, Computed, Convention, Functor, RelId};
use slog_frontend::diagnostic::Diagnostic;
use slog_frontend::intrinsic::Primitive;
use slog_frontend::source::Span;
use slog_frontend::term::Signature;

use super::body::Body;
use super::terms::{NIL, primitive};
use super::{Lowering, atom};
use crate::Checked;
use crate::syntax::ast::{Name, Sort};
use crate::types::Compound;

/// A value, and how a functor takes it.
type Typed = (Arg, Primitive);

impl Lowering<'_> {
    fn foreign(
        &mut self,
        (name, convention): (&str, Convention),
        args: Vec<Typed>,
        result: Primitive,
        body: &mut Body,
        span: Span,
    ) -> Arg {
        let (args, parameters): (Vec<Arg>, Vec<Primitive>) = args.into_iter().unzip();
        let is_integral =
            convention == Convention::Plain && parameters.iter().chain([&result]).all(|it| it.is_integer());
        let (functor, known) =
            (Functor { name: name.into(), parameters, result, convention }, &mut self.module.functors);
        let index = known.iter().position(|it| *it == functor).unwrap_or_else(|| {
            known.push(functor);
            known.len() - 1
        });
        self.result(
            Callee::Builtin(Builtin::Foreign(Linkage { index: index as u16, is_integral, result })),
            args,
            body,
            span,
        )
    }

    pub(super) fn call_functor(&mut self, name: &Name, args: Vec<Arg>, body: &mut Body, span: Span) -> Checked<Arg> {
        let functor = self.schema.functor(name)?;
        if !functor.is_stateful
            && functor.parameters.iter().chain([&functor.result]).any(|it| matches!(it.sort, Sort::Compound(_)))
        {
            return Err(Diagnostic::error(
                name.span,
                "only a `stateful` functor can take or give a record or an algebraic value",
            ));
        }
        if self.module.functors.len() > usize::from(u16::MAX / 2) {
            return Err(Diagnostic::error(name.span, "this program calls too many functors"));
        }
        let convention = if functor.is_stateful { Convention::Stateful } else { Convention::Plain };
        let args = args
            .into_iter()
            .zip(&functor.parameters)
            .map(|(arg, it)| self.exported(arg, it.sort, body, span))
            .collect();
        let result = self.foreign((&name.text, convention), args, primitive(functor.result.sort), body, span);
        Ok(self.convert(result, functor.result.sort, false, body, span))
    }

    fn exported(&mut self, value: Arg, sort: Sort, body: &mut Body, span: Span) -> Typed {
        (self.convert(value, sort, true, body, span), primitive(sort))
    }

    fn convert(&mut self, value: Arg, sort: Sort, is_outward: bool, body: &mut Body, span: Span) -> Arg {
        let Sort::Compound(at) = sort else { return value };
        if !self.converters.contains_key(&(at, is_outward)) {
            let (index, compound) = (self.module.computed.len(), &self.schema.types.compounds[at]);
            self.converters.insert((at, is_outward), index as u32);
            let name = format!("${}:{}", if is_outward { "export" } else { "import" }, compound.name);
            self.module.computed.push(Computed { signature: Signature::new(&name, 2), rules: Vec::new() });
            for branch in (0..compound.constructors.len()).map(Some).chain(compound.is_record.then_some(None)) {
                let rule = self.apart(|this| {
                    let mut body = Body::default();
                    let parameters = match branch {
                        Some(branch) if is_outward => this.export(compound, branch, &mut body, span),
                        Some(branch) => this.import(compound, branch, &mut body, span),
                        None => vec![NIL, NIL],
                    };
                    this.core_rule(body, atom(RelId::PARAMETERS, parameters))
                });
                self.module.computed[index].rules.extend(rule);
            }
        }
        self.result(Callee::Computed(self.converters[&(at, is_outward)]), vec![value], body, span)
    }

    fn pack(&mut self, fields: Vec<Typed>, body: &mut Body, span: Span) -> Typed {
        (self.foreign(("", Convention::Pack), fields, Primitive::Signed, body, span), Primitive::Signed)
    }

    /// A branch is its number if no branch has fields. Otherwise it is a record of that and of its one field, or of a record of all.
    fn export(&mut self, compound: &Compound, branch: usize, body: &mut Body, span: Span) -> Vec<Arg> {
        let (constructor, number) = (&compound.constructors[branch], Arg::Int(branch as i64));
        let own = Vec::from_iter(constructor.fields.iter().map(|_| self.temporary()));
        let value = self.construct(constructor, own.clone(), body, span);
        let mut fields = Vec::from_iter(
            own.into_iter()
                .zip(&constructor.fields)
                .map(|(it, field)| self.exported(it, field.of_type.sort, body, span)),
        );
        if compound.is_enumeration() {
            return vec![value, number];
        }
        if !compound.is_record {
            let content = if fields.len() == 1 { fields.remove(0) } else { self.pack(fields, body, span) };
            fields = vec![(number, Primitive::Signed), content];
        }
        vec![value, self.pack(fields, body, span).0]
    }

    fn unpack(&mut self, record: &Arg, field: usize, of: Primitive, body: &mut Body, span: Span) -> Arg {
        self.foreign(("stateful", Convention::Unpack(field)), vec![(record.clone(), Primitive::Signed)], of, body, span)
    }

    fn import(&mut self, compound: &Compound, branch: usize, body: &mut Body, span: Span) -> Vec<Arg> {
        let (constructor, number) = (&compound.constructors[branch], Arg::Int(branch as i64));
        if compound.is_enumeration() {
            return vec![number, Arg::Str(constructor.tag.clone())];
        }
        let handle = self.temporary();
        let (mut holder, mut first) = (handle.clone(), 0);
        body.call(Callee::Builtin(Builtin::Unequal), vec![handle.clone(), NIL], span);
        if !compound.is_record {
            let own = self.unpack(&handle, 0, Primitive::Signed, body, span);
            body.equate(own, number, span);
            match constructor.fields.len() {
                1 => first = 1,
                _ => holder = self.unpack(&handle, 1, Primitive::Signed, body, span),
            }
        }
        let fields = constructor.fields.iter().zip(first..).map(|(field, at)| {
            let own = self.unpack(&holder, at, primitive(field.of_type.sort), body, span);
            self.convert(own, field.of_type.sort, false, body, span)
        });
        let fields = fields.collect();
        vec![handle, self.construct(constructor, fields, body, span)]
    }
}
