//! Semantic tokens.

use lsp_types::{SemanticToken, SemanticTokenModifier, SemanticTokenType as Type, SemanticTokensLegend};

use crate::outline::{Class, Outline, Role};
use crate::position::width;

/// By class.
const TYPES: [Type; 14] = [
    Type::FUNCTION,
    Type::VARIABLE,
    Type::PROPERTY,
    Type::TYPE,
    Type::ENUM_MEMBER,
    Type::METHOD,
    Type::MACRO,
    Type::CLASS,
    Type::NAMESPACE,
    Type::OPERATOR,
    Type::KEYWORD,
    Type::NUMBER,
    Type::STRING,
    Type::COMMENT,
];
/// A mark has no type, so comments take its place.
const COMMENT: u32 = Class::Mark as u32;

pub fn legend() -> SemanticTokensLegend {
    let token_modifiers = vec![SemanticTokenModifier::DECLARATION, SemanticTokenModifier::DEFINITION];
    SemanticTokensLegend { token_types: TYPES.into(), token_modifiers }
}

/// Goes through a text once, and places each token from the one before it.
#[derive(Default)]
struct Encoder {
    tokens: Vec<SemanticToken>,
    /// Since the start of the last token.
    lines: u32,
    columns: u32,
}

impl Encoder {
    /// A token may not cross the end of a line. With no type, the text is only passed.
    fn take(&mut self, text: &str, token_type: Option<u32>, token_modifiers_bitset: u32) {
        for (at, line) in text.split('\n').enumerate() {
            if at > 0 {
                (self.lines, self.columns) = (self.lines + 1, 0);
            }
            let indent = width(&line[..line.len() - line.trim_start().len()]);
            self.columns += indent;
            if let Some(token_type) = token_type.filter(|_| !line.trim().is_empty()) {
                let (delta_line, delta_start) = (std::mem::take(&mut self.lines), std::mem::take(&mut self.columns));
                let length = width(line.trim());
                self.tokens.push(SemanticToken { delta_line, delta_start, length, token_type, token_modifiers_bitset });
            }
            self.columns += width(line) - indent;
        }
    }
}

pub fn tokens(outline: &Outline, file: u32) -> Vec<SemanticToken> {
    let (text, mut encoder, mut done) = (&outline.sources.files()[file as usize].text, Encoder::default(), 0);
    for word in outline.words.all.iter().filter(|word| word.span.file == file) {
        encoder.take(&text[done..word.span.start as usize], Some(COMMENT), 0);
        let class = Some(word.symbol.class).filter(|&class| class != Class::Mark);
        let modifiers = if word.role == Role::Use { 0 } else { 1 << word.role as u32 };
        encoder.take(outline.sources.text(word.span), class.map(|class| class as u32), modifiers);
        done = word.span.end as usize;
    }
    encoder.take(&text[done..], Some(COMMENT), 0);
    encoder.tokens
}
