//! Text to tokens. Nesting is left to `tree`, which needs no recursion for it.

use std::borrow::Cow;
use std::cell::RefCell;

use chumsky::prelude::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Prefix {
    None,
    Match,
    Assert,
    Not,
    MatchDo,
    AssertDo,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Token {
    Open(Prefix, char),
    Close(char),
    /// A name, a number, an arrow or another mark.
    Word,
    Str,
    SkipForm,
    UnclosedString,
    UnclosedComment,
}

fn is_word_char(char: &char) -> bool {
    !char.is_whitespace() && !matches!(char, '(' | ')' | '[' | ']' | '{' | '}' | '"' | ';')
}

fn is_integer(word: &str) -> bool {
    let digits = word.strip_prefix(['-', '+']).unwrap_or(word);
    !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit())
}

/// Whether a user can write `word` as the name of a relation.
pub fn is_name(word: &str) -> bool {
    let is_mark = matches!(word, "" | "-->" | "<--" | "--" | "..." | "…" | "_" | "#");
    !is_mark
        && !is_integer(word)
        && !word.starts_with('$')
        && !word.starts_with("#|")
        && word.chars().all(|c| is_word_char(&c))
}

pub fn tokens(text: &str) -> Vec<(Token, u32, u32)> {
    let mut tokens = Vec::new();
    for_each_token(text, |token, start, end| tokens.push((token, start, end)));
    tokens
}

/// Every text has tokens: what is malformed becomes a token that says so.
pub fn for_each_token(text: &str, visit: impl FnMut(Token, u32, u32)) {
    let prefix = choice((
        just("?do").to(Prefix::MatchDo),
        just("!do").to(Prefix::AssertDo),
        just('?').to(Prefix::Match),
        just('!').to(Prefix::Assert),
        just('~').to(Prefix::Not),
    ));
    let opener = any().filter(|char| matches!(char, '(' | '[' | '{'));
    let string = just('"')
        .ignore_then(just('\\').then(any()).ignored().or(any().filter(|&char| char != '"').ignored()).repeated())
        .ignore_then(just('"').to(Token::Str).or(end().to(Token::UnclosedString)));
    // A loop of combinators would take four times as long, and a generated program can be mostly comments.
    let line_comment = just(';').ignore_then(custom(|input| {
        while input.next().is_some_and(|char| char != '\n') {}
        Ok(None)
    }));
    let block_comment = just("#|").ignore_then(custom(|input| {
        let (mut depth, mut previous) = (1, ' ');
        while let Some(char) = input.next() {
            let change = i32::from((previous, char) == ('#', '|')) - i32::from((previous, char) == ('|', '#'));
            depth += change;
            previous = if change == 0 { char } else { ' ' };
            if depth == 0 {
                return Ok(None);
            }
        }
        Ok(Some(Token::UnclosedComment))
    }));
    let token = choice((
        opener.map(|bracket| Some(Token::Open(Prefix::None, bracket))),
        any().filter(|char| matches!(char, ')' | ']' | '}')).map(|bracket| Some(Token::Close(bracket))),
        string.map(Some),
        line_comment,
        block_comment,
        just("#;").to(Some(Token::SkipForm)),
        prefix.then(opener).map(|(prefix, bracket)| Some(Token::Open(prefix, bracket))),
        any().filter(is_word_char).repeated().at_least(1).to(Some(Token::Word)),
    ));
    let blank = any::<&str, extra::Default>().filter(|char| char.is_whitespace()).repeated();
    let spanned = token.map_with(|token, extra| {
        let span: SimpleSpan = extra.span();
        token.map(|token| (token, span.start as u32, span.end as u32))
    });
    let visit = RefCell::new(visit);
    let all = blank.foldl(spanned.then_ignore(blank).repeated(), |(), token| {
        token.into_iter().for_each(|(token, start, end)| visit.borrow_mut()(token, start, end));
    });
    all.parse(text).into_output().expect("every character starts a token");
}

/// The text of a string literal, given with its quotes.
pub fn unescape(literal: &str) -> Result<Cow<'_, str>, String> {
    let mut rest = &literal[1..literal.len() - 1];
    if !rest.contains('\\') {
        return Ok(rest.into());
    }
    let mut text = String::new();
    while let Some((before, after)) = rest.split_once('\\') {
        text += before;
        let (char, length) = match after.as_bytes() {
            [b'n', ..] => ('\n', 1),
            [b't', ..] => ('\t', 1),
            [b'r', ..] => ('\r', 1),
            [byte @ (b'"' | b'\\'), ..] => (char::from(*byte), 1),
            [b'u', b'{', ..] => {
                let digits = after[2..].split_once('}').map_or("", |(digits, _)| digits);
                let char = u32::from_str_radix(digits, 16).ok().and_then(char::from_u32);
                (char.ok_or("`\\u{…}` needs the hexadecimal number of a Unicode character")?, digits.len() + 3)
            }
            _ => ('\\', 0),
        };
        text.push(char);
        rest = &after[length..];
    }
    Ok((text + rest).into())
}

/// Whether a bracket, a string or a comment is still open.
pub fn is_unfinished(text: &str) -> bool {
    let mut depth = 0;
    for (token, ..) in tokens(text) {
        match token {
            Token::Open(..) => depth += 1,
            Token::Close(_) if depth == 0 => return false,
            Token::Close(_) => depth -= 1,
            Token::UnclosedString | Token::UnclosedComment => return true,
            _ => {}
        }
    }
    depth > 0
}
