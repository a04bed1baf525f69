//! The C preprocessor, and Soufflé's own `.include` and `.once`. It makes one text, and remembers where each part of that was
//! written, so that messages show the user's files.

mod condition;
mod lex;
mod macros;

use std::ops::Range;
use std::path::{Path, PathBuf};

use lex::Token;
pub use lex::{Kind, tokens};
use macros::{Macros, spelling};
use rustc_hash::{FxHashMap, FxHashSet};
use slog_frontend::diagnostic::Diagnostic;
use slog_frontend::source::{Sources, Span};

use crate::options::Options;
use crate::{Checked, DEEPEST, joined};

const DEEPEST_INCLUDE: usize = 200;
const MOST_INCLUDES: usize = 1 << 16;

/// Fetches an included file.
pub type Read<'a> = &'a dyn Fn(&Path) -> Result<String, String>;

#[derive(Default)]
pub struct Text {
    pub text: String,
    /// Where each token starts in the text, and where it was written.
    origins: Vec<(u32, Span)>,
}

impl Text {
    pub fn token_starts(&self) -> impl Iterator<Item = usize> {
        self.origins.iter().map(|&(start, _)| start as usize)
    }

    pub fn span(&self, range: Range<usize>) -> Span {
        let origin = |at: usize| {
            let before = self.origins.partition_point(|&(start, _)| start as usize <= at);
            self.origins.get(before.saturating_sub(1)).map_or(Span::default(), |&(_, span)| span)
        };
        joined(origin(range.start), origin(range.end.saturating_sub(1)))
    }
}

/// One `#if`, up to its `#endif`.
struct Conditional {
    span: Span,
    is_active: bool,
    /// No later branch can be taken.
    is_decided: bool,
}

pub struct Preprocessor<'a> {
    options: &'a Options,
    sources: &'a mut Sources,
    read: Read<'a>,
    macros: Macros,
    files: FxHashMap<PathBuf, u32>,
    once: FxHashSet<u32>,
    includes: usize,
    pub output: Text,
    pub warnings: Vec<Diagnostic>,
}

impl<'a> Preprocessor<'a> {
    pub fn new(options: &'a Options, sources: &'a mut Sources, read: Read<'a>) -> Self {
        let (macros, files, once, output, warnings) = Default::default();
        Self { options, sources, read, macros, files, once, includes: 0, output, warnings }
    }

    /// Defines the macros of the command line, and those that Soufflé always has.
    pub fn predefine(&mut self) -> Checked<()> {
        let given = self.options.macros.iter().flat_map(|list| list.split_whitespace());
        let definitions = ["__SOUFFLE__", "RAM_DOMAIN_SIZE=64"]
            .into_iter()
            .chain(given)
            .map(|it| it.split_once('=').unwrap_or((it, "1")));
        let text: String = definitions.map(|(name, value)| format!("#define {name} {value}\n")).collect();
        if self.options.skips_preprocessor { Ok(()) } else { self.add("-M", &text, None) }
    }

    /// `path` is where its includes start from.
    pub fn add(&mut self, name: &str, text: &str, path: Option<&Path>) -> Checked<()> {
        let file = self.sources.add(name, text);
        self.files.extend(path.and_then(|path| path.canonicalize().ok()).map(|path| (path, file)));
        self.process(file, path, 0)
    }

    fn process(&mut self, file: u32, path: Option<&Path>, depth: usize) -> Checked<()> {
        let tokens = lex::tokens(&self.sources.files()[file as usize].text, file)?;
        let has_directives = !self.options.skips_preprocessor;
        let is_directive = |token: &Token| token.starts_line && token.is("#") && has_directives;
        let (mut rest, mut open) = (&tokens[..], Vec::<Conditional>::new());
        while let [first, others @ ..] = rest {
            let ends = |token: &Token| if is_directive(first) { token.starts_line } else { is_directive(token) };
            let part;
            (part, rest) = rest.split_at(1 + others.iter().position(ends).unwrap_or(others.len()));
            let is_active = open.iter().all(|it| it.is_active);
            match part {
                [_, name, operands @ ..] if is_directive(first) => {
                    if !self.branch(name, operands, &mut open)? && is_active {
                        self.obey(name, operands, path, depth)?;
                    }
                }
                _ if is_directive(first) || !is_active => {}
                _ => {
                    let expand = |macros: &mut Macros| macros.expand(part.to_vec(), self.sources, 0);
                    let expanded = self.macros.occur_in(part).then(|| expand(&mut self.macros)).transpose()?;
                    if !self.emit(expanded.as_deref().unwrap_or(part), file, path, depth)? {
                        return Ok(());
                    }
                }
            }
        }
        open.pop().map_or(Ok(()), |it| Err(Diagnostic::error(it.span, "this conditional has no `#endif`")))
    }

    /// Says whether the rest of the file is wanted.
    fn emit(&mut self, mut tokens: &[Token], file: u32, path: Option<&Path>, depth: usize) -> Checked<bool> {
        let mut follows_word = false;
        while let [token, rest @ ..] = tokens {
            let is_keyword =
                |next: &Token, word| token.is(".") && token.follows_space && !next.follows_space && next.is(word);
            tokens = match rest {
                [next, target, rest @ ..] if is_keyword(next, "include") && target.kind == Kind::Str => {
                    self.include(std::slice::from_ref(target), target.span, path, depth)?;
                    rest
                }
                [next, rest @ ..] if is_keyword(next, "once") => match self.once.insert(file) {
                    true => rest,
                    false => return Ok(false),
                },
                _ => {
                    let Text { text, origins } = &mut self.output;
                    text.extend((token.follows_space || follows_word && token.kind == Kind::Word).then_some(' '));
                    origins.push((text.len() as u32, token.span));
                    text.push_str(token.text());
                    text.extend((token.kind == Kind::Str && token.unquoted().is_none()).then_some('\n'));
                    follows_word = token.kind == Kind::Word;
                    rest
                }
            };
        }
        Ok(true)
    }

    /// Says whether the directive is a conditional's.
    fn branch(&mut self, name: &Token, operands: &[Token], open: &mut Vec<Conditional>) -> Checked<bool> {
        if ["if", "ifdef", "ifndef"].contains(&name.text()) {
            open.push(Conditional {
                span: name.span,
                is_active: false,
                is_decided: open.iter().any(|it| !it.is_active),
            });
        } else if !["elif", "else", "endif"].contains(&name.text()) {
            return Ok(false);
        }
        let mut own =
            open.pop().ok_or_else(|| Diagnostic::error(name.span, format!("this `#{}` has no `#if`", name.text())))?;
        own.is_active = !own.is_decided
            && match name.text() {
                "if" | "elif" => self.holds(name, operands)?,
                "ifdef" | "ifndef" => self.macros.is_defined(macro_name(name, operands)?.text()) == name.is("ifdef"),
                _ => true,
            };
        own.is_decided |= own.is_active;
        open.extend((!name.is("endif")).then_some(own));
        Ok(true)
    }

    fn holds(&mut self, directive: &Token, mut operands: &[Token]) -> Checked<bool> {
        let (mut tokens, is_short) = (Vec::new(), operands.len() < DEEPEST);
        while let [first, rest @ ..] = operands {
            let defined =
                |name: &Token| first.replaced(Kind::Word, if self.macros.is_defined(name.text()) { "1" } else { "0" });
            let token;
            (token, operands) = match rest {
                [open, name, close, rest @ ..] if first.is("defined") && open.is("(") && close.is(")") => {
                    (defined(name), rest)
                }
                [name, rest @ ..] if first.is("defined") => (defined(name), rest),
                _ => (first.clone(), rest),
            };
            tokens.push(token);
        }
        let tokens = self.macros.expand(tokens, self.sources, 0)?;
        let value = (is_short && tokens.len() < DEEPEST).then(|| condition::value(&spelling(&tokens))).flatten();
        Ok(value.ok_or_else(|| Diagnostic::error(directive.span, "this condition has no value as an integer"))? != 0)
    }

    fn obey(&mut self, name: &Token, operands: &[Token], path: Option<&Path>, depth: usize) -> Checked<()> {
        let span = operands.last().map_or(name.span, |last| joined(name.span, last.span));
        match name.text() {
            "define" => self.macros.define(macro_name(name, operands)?, &operands[1..])?,
            "undef" => self.macros.forget(macro_name(name, operands)?.text()),
            "include" => self.include(operands, span, path, depth)?,
            "pragma" if spelling(operands) == "once" => _ = self.once.insert(span.file),
            "error" => return Err(Diagnostic::error(span, spelling(operands))),
            "warning" => self.warnings.push(Diagnostic::warning(span, spelling(operands))),
            other if ["pragma", "line"].contains(&other) || other.starts_with(|it: char| it.is_ascii_digit()) => {}
            other => return Err(Diagnostic::error(name.span, format!("the preprocessor has no directive `#{other}`"))),
        }
        Ok(())
    }

    fn include(&mut self, operands: &[Token], span: Span, from: Option<&Path>, depth: usize) -> Checked<()> {
        let error = |cause: String| Diagnostic::error(span, cause);
        let is_literal = operands.first().is_some_and(|first| first.is("<"));
        let tokens =
            if is_literal { operands.to_vec() } else { self.macros.expand(operands.to_vec(), self.sources, 0)? };
        let text = spelling(&tokens);
        let target = tokens.first().and_then(Token::unquoted).or_else(|| text.strip_prefix('<')?.strip_suffix('>'));
        let target = target.ok_or_else(|| error("`#include` needs a file name in quotes".into()))?;
        let folders =
            from.and_then(Path::parent).into_iter().chain(self.options.include_folders.iter().map(PathBuf::as_path));
        let paths = Vec::from_iter(folders.chain([Path::new("")]).map(|folder| folder.join(target)));
        // Where there is no file to start from, `read` is the one to refuse.
        let path = paths.iter().find(|path| from.is_some() && path.is_file()).unwrap_or(&paths[0]);
        let identity = path.canonicalize().unwrap_or(path.clone());
        let file = match self.files.get(&identity) {
            Some(&file) => file,
            None => self.sources.add(&path.display().to_string(), &(self.read)(path).map_err(error)?),
        };
        self.files.insert(identity, file);
        self.includes += 1;
        if depth > DEEPEST_INCLUDE || self.includes > MOST_INCLUDES {
            return Err(
                error("files include each other without end".into()).help("`#pragma once` has a file read only once")
            );
        }
        if self.once.contains(&file) { Ok(()) } else { self.process(file, Some(path), depth + 1) }
    }
}

fn macro_name<'a>(directive: &Token, operands: &'a [Token]) -> Checked<&'a Token> {
    let name = operands.first().filter(|name| name.kind == Kind::Word);
    name.ok_or_else(|| Diagnostic::error(directive.span, format!("`#{}` needs a name", directive.text())))
}
