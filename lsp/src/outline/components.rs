//! Finds which declaration a name in a program of Soufflé's means, through components, their bases and their instances.

use std::collections::{BTreeMap, BTreeSet};

use super::word::{Class, Role, Scope, Symbol, Words};

/// What was seen around a word.
#[derive(Clone, Copy, Default)]
pub struct Setting {
    /// The statement that heads its component.
    pub component: Option<usize>,
    /// It follows the name of an instance and a dot.
    pub is_qualified: bool,
    /// It is an argument of a macro or a component, and may be of any class.
    pub is_argument: bool,
}

struct Declarations<'a> {
    words: &'a Words,
    settings: &'a [Setting],
    /// By name, the words that declare something.
    by_name: BTreeMap<&'a str, Vec<usize>>,
    /// For the head of each component or instance, the words that name its bases or its component.
    parents: BTreeMap<usize, Vec<usize>>,
    /// For the head of each component, that of the one around it.
    outer: BTreeMap<usize, Option<usize>>,
}

impl Declarations<'_> {
    fn named(&self, word: usize) -> impl Iterator<Item = usize> {
        let (own, is_argument) = (&self.words.all[word].symbol, self.settings[word].is_argument);
        let all = self.by_name.get(&*own.name).into_iter().flatten().copied();
        all.filter(move |&at| is_argument || self.words.all[at].symbol.class == own.class)
    }

    /// Looks in these components, and in all that they inherit from.
    fn inside(&self, word: usize, mut components: Vec<usize>) -> Option<usize> {
        let mut seen = BTreeSet::new();
        while let Some(component) = components.pop() {
            if let Some(found) = self.named(word).find(|&at| self.settings[at].component == Some(component)) {
                return Some(found);
            }
            if seen.insert(component) {
                components.extend(self.components_of(component));
            }
        }
        None
    }

    fn components_of(&self, head: usize) -> Vec<usize> {
        let declared = self.parents.get(&head).into_iter().flatten().filter_map(|&base| self.named(base).next());
        declared.map(|at| self.words.all[at].statement).collect()
    }

    /// `qualifier` is the declaration of the instance that the word follows.
    fn resolve(&self, word: usize, qualifier: Option<usize>) -> Option<usize> {
        let found = if self.settings[word].is_qualified {
            qualifier.and_then(|instance| self.inside(word, self.components_of(self.words.all[instance].statement)))
        } else {
            let mut around =
                std::iter::successors(self.settings[word].component, |at| self.outer.get(at).copied().flatten());
            let global = || self.named(word).find(|&at| self.settings[at].component.is_none());
            around.find_map(|component| self.inside(word, vec![component])).or_else(global)
        };
        // As when the instance is of a component that is a parameter.
        found.or_else(|| self.named(word).next().filter(|_| self.named(word).count() == 1))
    }
}

/// Gives each word the symbol of its declaration.
pub fn resolve(words: &mut Words, settings: &[Setting]) {
    let is_global = |class: Class| class.is_named() && !matches!(class, Class::Variable | Class::Column);
    for (word, setting) in words.all.iter_mut().zip(settings) {
        if word.role == Role::Declaration && is_global(word.symbol.class) {
            word.symbol.scope = setting.component.map_or(Scope::Program, Scope::Within);
        }
    }
    let (by_name, parents, outer) = Default::default();
    let mut declarations = Declarations { words, settings, by_name, parents, outer };
    for (at, word) in words.all.iter().enumerate().filter(|(_, word)| is_global(word.symbol.class)) {
        if word.role == Role::Declaration {
            declarations.by_name.entry(&word.symbol.name).or_default().push(at);
            // A component's parameters are inside it, and its head is not.
            declarations
                .outer
                .entry(word.statement)
                .or_insert(settings[at].component.filter(|&it| it < word.statement));
        } else if word.symbol.class == Class::Component {
            declarations.parents.entry(word.statement).or_default().push(at);
        }
    }
    let (mut resolved, mut last) = (Vec::<(usize, Symbol)>::new(), None);
    for (at, word) in words.all.iter().enumerate().filter(|(_, word)| word.role != Role::Declaration) {
        if is_global(word.symbol.class) || settings[at].is_argument {
            last = declarations.resolve(at, last);
            resolved.extend(last.map(|declaration| (at, words.all[declaration].symbol.clone())));
        }
    }
    resolved.into_iter().for_each(|(at, symbol)| words.all[at].symbol = symbol);
}
