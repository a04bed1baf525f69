//! The words of a program of Soufflé's, as it is written: macros are not expanded, and every branch of an `#if` counts.
//! Each word is told by its neighbours and by the directive that it stands in.

use std::collections::BTreeSet;

use slog_frontend::source::Sources;
use slog_souffle::{Lexeme, is_keyword, lexemes};

use super::components::{Setting, resolve};
use super::word::{Class, Role, Words};

/// What kind of statement is being read.
#[derive(Clone, Copy, Default, PartialEq)]
enum Mode {
    #[default]
    Head,
    Body,
    Relation,
    Type,
    Functor,
    /// `.input` and the like.
    Port,
    Component,
    Instance,
    /// `.plan`, `.pragma` and the like, which name nothing.
    Other,
}

#[derive(Default)]
struct State<'a> {
    mode: Mode,
    /// For each open bracket, the word before it.
    brackets: Vec<&'a str>,
    /// The heads of the components that are open.
    components: Vec<usize>,
    /// Whether the next word begins a statement.
    is_between: bool,
    /// Those of the macro that is being defined.
    parameters: Vec<&'a str>,
}

struct Reader<'a> {
    macros: &'a BTreeSet<&'a str>,
    words: Words,
    settings: Vec<Setting>,
}

fn is_name(text: &str) -> bool {
    text.starts_with(|char: char| char.is_ascii_alphabetic() || "_?".contains(char)) && !is_keyword(text)
}

fn mode_of(directive: &str) -> Mode {
    match directive {
        ".decl" => Mode::Relation,
        ".type" | ".number_type" | ".symbol_type" => Mode::Type,
        ".functor" => Mode::Functor,
        ".input" | ".output" | ".printsize" | ".limitsize" | ".override" => Mode::Port,
        ".comp" => Mode::Component,
        ".init" => Mode::Instance,
        _ => Mode::Other,
    }
}

/// Each line of the preprocessor's, and each stretch between two.
fn parts<'a, 'b>(lexemes: &'a [Lexeme<'b>]) -> impl Iterator<Item = &'a [Lexeme<'b>]> {
    let (mut rest, is_directive) = (lexemes, |it: &Lexeme| it.starts_line && it.text == "#");
    std::iter::from_fn(move || {
        let first = rest.first()?;
        let ends = |it: &Lexeme| if is_directive(first) { it.starts_line } else { is_directive(it) };
        rest.split_off(..1 + rest[1..].iter().position(ends).unwrap_or(rest.len() - 1))
    })
}

/// How many items the brackets that come next hold.
fn arity(rest: &[Lexeme]) -> usize {
    let inside = rest.iter().skip_while(|it| it.text != "(").skip(1).take_while(|it| it.text != ")");
    inside.filter(|it| it.text == ":").count()
}

/// The class and the role of a name. `before` is the word ahead of it and of all that qualifies it.
fn classify(state: &State, before: &str, after: &str) -> (Class, Role) {
    let (is_outermost, is_first) = (state.brackets.is_empty(), before.starts_with('.'));
    match state.mode {
        _ if before == "@" => (Class::Functor, Role::Use),
        _ if before == "$" => (Class::Constructor, Role::Use),
        Mode::Head | Mode::Body if after == "(" => {
            (Class::Relation, if state.mode == Mode::Head && is_outermost { Role::Head } else { Role::Use })
        }
        Mode::Head | Mode::Body if before == "," && state.brackets.last() == Some(&"as") => (Class::Type, Role::Use),
        Mode::Head | Mode::Body => (Class::Variable, Role::Use),
        Mode::Relation | Mode::Type | Mode::Functor if after == ":" => (Class::Column, Role::Declaration),
        Mode::Relation if before == ":" => (Class::Type, Role::Use),
        Mode::Relation if is_first || is_outermost && before == "," => (Class::Relation, Role::Declaration),
        Mode::Relation => (Class::Column, Role::Use),
        Mode::Type if is_first => (Class::Type, Role::Declaration),
        Mode::Type if after == "{" => (Class::Constructor, Role::Declaration),
        Mode::Functor if is_first => (Class::Functor, Role::Declaration),
        Mode::Type | Mode::Functor => (Class::Type, Role::Use),
        Mode::Port if is_outermost => (Class::Relation, Role::Use),
        Mode::Component if is_first => (Class::Component, Role::Declaration),
        Mode::Instance if is_first => (Class::Instance, Role::Declaration),
        Mode::Component | Mode::Instance if is_outermost => (Class::Component, Role::Use),
        Mode::Component | Mode::Instance => (Class::Type, Role::Use),
        Mode::Port | Mode::Other => (Class::Keyword, Role::Use),
    }
}

impl<'a> Reader<'a> {
    fn push(&mut self, lexeme: &Lexeme, (class, role): (Class, Role), setting: Setting) {
        self.words.push(lexeme.span, class, lexeme.text, role);
        self.settings.push(setting);
    }

    fn directive(&mut self, line: &[Lexeme<'a>]) {
        // It may stand in the middle of a rule.
        let interrupted = self.words.current;
        self.words.begin_statement(line[0].span);
        let (keyword, mut rest) = line.split_at(line.len().min(2));
        keyword.iter().for_each(|it| self.push(it, (Class::Keyword, Role::Use), Setting::default()));
        let mut state = State { mode: Mode::Body, ..State::default() };
        if let ([_, Lexeme { text: "define", .. }], [name, body @ ..]) = (keyword, rest) {
            self.push(name, (Class::Macro, Role::Declaration), Setting::default());
            rest = body;
            if body.first().is_some_and(|it| it.text == "(" && it.span.start == name.span.end) {
                state.parameters =
                    body.iter().map(|it| it.text).take_while(|&it| it != ")").filter(|it| is_name(it)).collect();
            }
        }
        self.read(rest, &mut state);
        self.words.current = interrupted;
    }

    fn read(&mut self, lexemes: &[Lexeme<'a>], state: &mut State<'a>) {
        let text = |at: usize| lexemes.get(at).map_or("", |it| it.text);
        let qualifies = |at: usize| {
            text(at.wrapping_add(1)) == "."
                && is_name(text(at))
                && is_name(text(at + 2))
                && lexemes[at].span.end + 1 == lexemes[at + 2].span.start
        };
        // Where the qualified name that is being read began.
        let mut first = 0;
        for (at, lexeme) in lexemes.iter().enumerate() {
            let (own, is_qualified) = (lexeme.text, qualifies(at.wrapping_sub(2)));
            let is_inner_dot = qualifies(at.wrapping_sub(1));
            first = if is_qualified || is_inner_dot { first } else { at };
            let before = text(first.wrapping_sub(1));
            // A directive has no mark at its end, but it never has two names in a row.
            let continues = before.starts_with('.') || [",", "=", "|", ":", "<:", "choice-domain"].contains(&before);
            if is_name(own) && state.brackets.is_empty() && !continues && !matches!(state.mode, Mode::Head | Mode::Body)
            {
                (state.mode, state.is_between) = (Mode::Head, true);
            }
            if own.starts_with('.') && own.len() > 1 {
                (state.mode, state.is_between, state.brackets) = (mode_of(own), true, Vec::new());
            }
            if std::mem::take(&mut state.is_between) || own == "}" && state.brackets.is_empty() {
                self.words.begin_statement(lexeme.span);
            }
            let mut setting = Setting { component: state.components.last().copied(), is_qualified, is_argument: false };
            let meaning = match own.as_bytes()[0] {
                b'"' => (Class::Text, Role::Use),
                b'0'..=b'9' => (Class::Number, Role::Use),
                _ if state.parameters.contains(&own) => (Class::Variable, Role::Use),
                _ if self.macros.contains(own) => (Class::Macro, Role::Use),
                _ if qualifies(at) => (Class::Instance, Role::Use),
                _ if is_name(own) => self.name(state, (before, text(at + 1)), &mut setting),
                _ if is_keyword(own) || own == ":-" => (Class::Keyword, Role::Use),
                _ => (Class::Mark, Role::Use),
            };
            self.push(lexeme, meaning, setting);
            if matches!(meaning, (Class::Relation, Role::Declaration)) {
                self.words.all.last_mut().into_iter().for_each(|word| word.arity = Some(arity(&lexemes[at..])));
            }
            if !is_inner_dot {
                self.follow(state, own, text(at.wrapping_sub(1)));
            }
        }
    }

    fn name(&self, state: &State, (before, after): (&str, &str), setting: &mut Setting) -> (Class, Role) {
        let (meaning, statement) = (classify(state, before, after), self.words.current);
        if state.mode == Mode::Component && !state.brackets.is_empty() {
            setting.component = Some(statement);
            // The first brackets hold its own parameters, and any others the arguments of a base.
            let mut head = self.words.all.iter().rev().take_while(|word| word.statement == statement);
            if head.all(|word| word.symbol.name != ">" && word.symbol.name != ":") {
                return (Class::Type, Role::Declaration);
            }
        }
        let is_in_macro =
            meaning.0 == Class::Variable && state.brackets.last().is_some_and(|it| self.macros.contains(it));
        setting.is_argument =
            is_in_macro || matches!(state.mode, Mode::Component | Mode::Instance) && meaning.1 == Role::Use;
        meaning
    }

    /// Keeps track of brackets, and of where statements end.
    fn follow(&self, state: &mut State<'a>, mark: &str, before: &'a str) {
        let has_angles = matches!(state.mode, Mode::Component | Mode::Instance);
        let ends = match mark {
            "{" if state.mode == Mode::Component => {
                state.components.push(self.words.current);
                true
            }
            "}" if state.brackets.is_empty() => state.components.pop().is_some(),
            "(" | "[" | "{" | "<" if mark != "<" || has_angles => {
                state.brackets.push(before);
                false
            }
            ")" | "]" | "}" | ">" if mark != ">" || has_angles => {
                state.brackets.pop();
                false
            }
            ":-" => {
                state.mode = Mode::Body;
                false
            }
            _ => mark == ".",
        };
        if ends {
            (state.mode, state.is_between, state.brackets) = (Mode::Head, true, Vec::new());
        }
    }
}

pub fn words(sources: &Sources) -> Words {
    let files = Vec::from_iter(sources.files().iter().zip(0..).map(|(source, file)| lexemes(&source.text, file)));
    let defined = files
        .iter()
        .flat_map(|file| file.array_windows())
        .filter(|[mark, word, _]| (mark.text, word.text) == ("#", "define"));
    let macros = defined.map(|[.., name]| name.text).collect();
    let mut reader = Reader { macros: &macros, words: Words::default(), settings: Vec::new() };
    for file in &files {
        let mut state = State { is_between: true, ..State::default() };
        for part in parts(file) {
            if part[0].starts_line && part[0].text == "#" {
                reader.directive(part);
            } else {
                reader.read(part, &mut state);
            }
        }
    }
    let Reader { mut words, settings, .. } = reader;
    resolve(&mut words, &settings);
    words
}
