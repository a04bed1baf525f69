//! Preprocessed text, which has no comments and no space but ' ', to tokens.

use chumsky::prelude::*;
use rustc_hash::FxHashMap;

use super::token::{SPELLINGS, Token};

fn is_name_char(char: &char) -> bool {
    char.is_ascii_alphanumeric() || matches!(char, '_' | '?')
}

/// Every text has tokens: what is malformed is a stray character. Annotations mean nothing here, and are left out.
pub fn tokens(text: &str) -> Vec<(Token, SimpleSpan)> {
    let known = FxHashMap::from_iter(SPELLINGS.iter().map(|&(token, spelling)| (spelling, token)));
    let spelt = |text: &str| known.get(text).copied();
    let word = any::<&str, extra::Default>().filter(is_name_char).repeated().at_least(1);
    let digits = |radix| any().filter(move |it: &char| it.is_digit(radix)).repeated().at_least(1);
    let fraction = just('.').then(digits(10));
    let whole = choice((just("0x").ignore_then(digits(16)), just("0b").ignore_then(digits(2)), digits(10)));
    let number = choice((
        digits(10).then(fraction.repeated().exactly(3)).to(Token::Integer),
        digits(10).then(fraction).to(Token::Float),
        whole.ignore_then(just('u').to(Token::Unsigned).or(empty().to(Token::Integer))),
    ));
    let inside_string = just('\\').then(any()).ignored().or(none_of("\"\n").ignored());
    let string = inside_string.repeated().delimited_by(just('"'), just('"'));
    let directive = just('.').then(word).to_slice().then_ignore(just(' ').ignored().or(end()).rewind());
    let square = just('[').to(1).or(just(']').to(-1)).or(string.or(any().ignored()).to(0));
    let annotation = just('@').then(just('!').or_not()).then(just('[')).ignore_then(custom(move |input| {
        let mut depth = 1;
        while depth > 0 {
            depth += input.parse(square)?;
        }
        Ok(None)
    }));
    let mark = |length| any().repeated().exactly(length).to_slice().map(spelt).filter(Option::is_some);
    let token = choice((
        number.map(Some),
        just("choice-domain").to(Some(Token::ChoiceDomain)),
        word.to_slice().map(|word| spelt(word).or(Some(Token::Name))),
        string.to(Some(Token::Str)),
        directive.map(spelt).filter(Option::is_some),
        annotation,
        mark(2),
        mark(1),
        any().to(Some(Token::Stray)),
    ));
    let (blank, spanned) = (just(' ').repeated(), token.map_with(|token, extra| Some((token?, extra.span()))));
    let all = blank.ignore_then(spanned.then_ignore(blank).repeated().collect::<Vec<_>>());
    all.parse(text).into_output().expect("every character starts a token").into_iter().flatten().collect()
}

/// The text of a string literal, given with its quotes. A backslash that means nothing stays.
pub fn unescape(literal: &str) -> String {
    let (mut text, mut chars) = (String::new(), literal[1..literal.len() - 1].chars());
    while let Some(char) = chars.next() {
        match (char == '\\').then(|| chars.next()).flatten() {
            Some('\n') => {}
            Some(next) => match "\"'\\abfnrtv".find(next) {
                Some(at) => text.push(b"\"'\\\x07\x08\x0c\n\r\t\x0b"[at].into()),
                None => text.extend([char, next]),
            },
            None => text.push(char),
        }
    }
    text
}
