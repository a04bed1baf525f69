//! The words of a program in Slog. Brackets need not match.

use std::collections::BTreeSet;

use slog_frontend::builtin::Builtin;
use slog_frontend::fold::Fold;
use slog_frontend::source::{Sources, Span};
use slog_frontend::syntax::{Prefix, Token, is_name, is_unfinished, tokens};
use slog_numbers::{Number, Spelling};

use super::word::{Class, Role, Scope, Word, Words};

struct Node<'a> {
    token: Token,
    text: &'a str,
    span: Span,
    parent: Option<usize>,
    /// Among its parent's children.
    place: usize,
    children: Vec<usize>,
    is_in_head: bool,
}

/// The nodes of one file, each before its children.
struct Tree<'a>(Vec<Node<'a>>);

/// The relations that have rules or facts.
type Defined = BTreeSet<(String, usize)>;

impl<'a> Tree<'a> {
    fn new(text: &'a str, file: u32) -> Self {
        let (mut nodes, mut open, is_broken) = (Vec::<Node>::new(), Vec::new(), is_unfinished(text));
        // How many forms `#;` has yet to skip, and the depth in the one that it is skipping.
        let (mut skips, mut depth) = (0, 0);
        for (token, start, end) in tokens(text) {
            let (is_open, is_close) = (matches!(token, Token::Open(..)), matches!(token, Token::Close(_)));
            if token == Token::SkipForm || token == Token::UnclosedComment {
                skips += usize::from(depth == 0);
                continue;
            }
            if skips > 0 && !(is_close && depth == 0) {
                depth = depth + usize::from(is_open) - usize::from(is_close);
                skips -= usize::from(depth == 0);
                continue;
            }
            skips = 0;
            // With a bracket missing, one at the start of a line is taken to begin a new form.
            if is_open && is_broken && text[..start as usize].ends_with('\n') {
                open.clear();
            }
            let (index, parent) = (nodes.len(), if is_close { open.pop() } else { open.last().copied() });
            let place = parent.map_or(0, |parent: usize| nodes[parent].children.len());
            parent.filter(|_| !is_close).into_iter().for_each(|parent| nodes[parent].children.push(index));
            let (text, span) = (&text[start as usize..end as usize], Span { file, start, end });
            nodes.push(Node { token, text, span, parent, place, children: Vec::new(), is_in_head: true });
            open.extend(is_open.then_some(index));
        }
        let mut tree = Self(nodes);
        (0..tree.0.len()).for_each(|index| tree.find_heads(index));
        tree
    }

    /// Settles this node, and passes that on to its children.
    fn find_heads(&mut self, index: usize) {
        let Token::Open(prefix, bracket) = self.0[index].token else { return };
        self.0[index].is_in_head = match prefix {
            Prefix::Assert | Prefix::AssertDo => true,
            Prefix::None => self.0[index].is_in_head && bracket != '{',
            _ => false,
        };
        let children = self.0[index].children.clone();
        let text = |at: &usize| self.0[*at].text;
        let is_backward = children.iter().any(|at| text(at) == "<--");
        let is_rule = is_backward || children.iter().any(|at| text(at) == "-->");
        let mut heads = Vec::new();
        for group in children.split(|at| text(at) == "--") {
            let arrow = group.iter().position(|at| matches!(text(at), "-->" | "<--"));
            let is_head = |at: usize| arrow.is_some_and(|arrow| (at > arrow) != is_backward);
            heads.extend(
                (0..group.len()).map(|at| (group[at], if is_rule { is_head(at) } else { self.0[index].is_in_head })),
            );
        }
        heads.into_iter().for_each(|(child, is_head)| self.0[child].is_in_head = is_head);
    }

    /// A clause's tag, its place among the children, and its arity.
    fn tag(&self, clause: &Node) -> Option<(&'a str, usize, usize)> {
        let Token::Open(Prefix::None | Prefix::Match | Prefix::Assert | Prefix::Not, bracket @ ('(' | '{')) =
            clause.token
        else {
            return None;
        };
        let word =
            |place: usize| clause.children.get(place).map(|&at| &self.0[at]).filter(|it| it.token == Token::Word);
        let place = usize::from(word(0)?.text == "~" && word(1).is_some());
        Some((word(place)?.text, place, clause.children.len() - 1 - place + usize::from(bracket == '{')))
    }

    /// The keyword of the declaration that a node is.
    fn declaration(&self, node: &Node) -> Option<&'a str> {
        let is_named = node.children.get(1).is_some_and(|&at| is_name(self.0[at].text));
        let tag = self.tag(node).filter(|_| node.parent.is_none() && is_named)?.0;
        ["comp", "columns", "lattice"].contains(&tag).then_some(tag)
    }

    /// What a name is. A relation has an arity, unless it stands for all of them.
    fn classify(&self, node: &Node, defined: Option<&Defined>) -> (Class, Role, Option<usize>) {
        let Some(clause) = node.parent.map(|at| &self.0[at]) else { return (Class::Keyword, Role::Use, None) };
        let is_own = |name: &str, arity| defined.is_none_or(|defined| defined.contains(&(name.into(), arity)));
        if clause.parent.is_some_and(|at| self.declaration(&self.0[at]) == Some("columns")) {
            return (if node.place == 0 { Class::Column } else { Class::Keyword }, Role::Declaration, None);
        }
        let Some((tag, place, arity)) = self.tag(clause) else { return (Class::Variable, Role::Use, None) };
        let is_fold = Fold::named(tag).filter(|_| arity >= 2 && !is_own(tag, arity));
        match (self.declaration(clause), node.place) {
            (Some(_), 0) => (Class::Keyword, Role::Use, None),
            (Some("columns"), _) => (Class::Relation, Role::Declaration, Some(arity - 1)),
            (Some("lattice"), 2) if Builtin::named(node.text, 3).is_some() && !is_own(node.text, 3) => {
                (Class::Builtin, Role::Use, Some(3))
            }
            (Some("lattice"), 2) => (Class::Relation, Role::Use, Some(3)),
            (Some(_), _) => (Class::Relation, Role::Declaration, None),
            (None, at) if at < place || at == place && ["=", "or", "and", "~"].contains(&tag) => {
                (Class::Keyword, Role::Use, None)
            }
            (None, at) if at == place => {
                let is_builtin = is_fold.is_some() || Builtin::named(tag, arity).is_some() && !is_own(tag, arity);
                let role = if clause.is_in_head { Role::Head } else { Role::Use };
                (if is_builtin { Class::Builtin } else { Class::Relation }, role, Some(arity))
            }
            (None, at) => match is_fold {
                Some(fold) if at == place + 1 => {
                    (Class::Relation, Role::Use, Some(arity - 1 - usize::from(fold == Fold::Count)))
                }
                _ => (Class::Variable, Role::Use, None),
            },
        }
    }

    fn add_to(&self, words: &mut Words, defined: Option<&Defined>) {
        for node in &self.0 {
            if node.parent.is_none() {
                words.begin_statement(node.span);
            }
            let plain = |class| (class, Role::Use, None);
            let is_tag =
                node.parent.and_then(|at| self.tag(&self.0[at])).is_some_and(|(_, place, _)| place == node.place);
            let (class, role, arity) = match node.token {
                Token::Str | Token::UnclosedString => plain(Class::Text),
                Token::Word if !is_tag && matches!(Number::typed(node.text), Spelling::Number(_)) => {
                    plain(Class::Number)
                }
                Token::Word if is_name(node.text) => self.classify(node, defined),
                Token::Word => plain(Class::Keyword),
                Token::Open(Prefix::MatchDo | Prefix::AssertDo, _)
                    if let Some((tag, ..)) = node.parent.and_then(|at| self.tag(&self.0[at])) =>
                {
                    let role = if node.is_in_head { Role::Head } else { Role::Use };
                    let word = words.push(
                        Span { end: node.span.end - 1, ..node.span },
                        Class::Relation,
                        &format!("do-{tag}"),
                        role,
                    );
                    (word.arity, word.is_implicit) = (Some(node.children.len()), true);
                    words.push(Span { start: node.span.end - 1, ..node.span }, Class::Mark, "", Role::Use);
                    continue;
                }
                Token::Open(prefix, _) if prefix != Prefix::None => {
                    words.push(Span { end: node.span.end - 1, ..node.span }, Class::Keyword, "", Role::Use);
                    words.push(Span { start: node.span.end - 1, ..node.span }, Class::Mark, "", Role::Use);
                    continue;
                }
                _ => plain(Class::Mark),
            };
            words.push(node.span, class, node.text, role).arity = arity;
        }
    }
}

pub fn words(sources: &Sources) -> Words {
    let trees = Vec::from_iter(sources.files().iter().zip(0..).map(|(source, file)| Tree::new(&source.text, file)));
    let all = |defined| {
        let mut words = Words::default();
        trees.iter().for_each(|tree| tree.add_to(&mut words, defined));
        words
    };
    // A program's own relation hides a built-in, so it takes one pass to learn which names are built-ins.
    let made = all(None).all.into_iter().filter(|word| word.role != Role::Use);
    let defined = made.filter_map(|word| Some((word.symbol.name, word.arity?))).collect();
    let mut words = all(Some(&defined));
    // `comp` and `lattice` tie all the arities of a name together.
    let is_relation = |word: &Word| word.symbol.class == Class::Relation;
    let tied = words.all.iter().filter(|word| is_relation(word) && word.arity.is_none());
    let tied = BTreeSet::from_iter(tied.map(|word| word.symbol.name.clone()));
    for word in words.all.iter_mut().filter(|word| is_relation(word) && !tied.contains(&word.symbol.name)) {
        word.symbol.scope = word.arity.map_or(Scope::Program, Scope::Arity);
    }
    words
}
