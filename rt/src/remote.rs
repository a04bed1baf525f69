//! Values that another rank owns. A rank that lacks one asks its owner, puts the work aside, and tries it again once
//! the answer is in its cache.

use rustc_hash::{FxHashMap, FxHashSet};
use serde::{Deserialize, Serialize};

use crate::keys::{LARGE_INT, STRING, Tag};
use crate::partition;
use crate::post::Post;
use crate::store::{Node, Store, TableId};
use crate::word::Word;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Notice {
    /// The sender has claimed the page that starts at this key.
    Page(Word, Tag),
    /// Asks for an atom's key.
    Name(Tag, Vec<u8>),
    /// Asks what a key stands for, and, if `true`, all that the owner has inside it too.
    Open(Word, bool),
    Atom(Tag, Word, Vec<u8>),
    Fields(Word, Vec<Word>),
}

#[derive(Default)]
pub struct Remote {
    pub(crate) fields: FxHashMap<Word, Vec<Word>>,
    asked: FxHashSet<Notice>,
    told: FxHashSet<(usize, Word)>,
}

impl Store {
    #[inline]
    pub fn atom_owner(&self, atom: &[u8]) -> usize {
        let hash = || crate::atoms::hash(atom).wrapping_mul(partition::MULTIPLIER);
        if self.atoms_are_spread { partition::owner(partition::bucket(hash()), self.ranks) } else { 0 }
    }

    fn ask(&mut self, owner: usize, question: Notice) {
        if self.remote.asked.insert(question.clone()) {
            self.post.outboxes[owner].notices.push(question);
        }
    }

    /// An atom's key. `None` means that its owner has been asked, or that the keys have run out.
    #[inline]
    pub fn atom(&mut self, tag: Tag, atom: &[u8]) -> Option<Word> {
        self.atoms[(tag - LARGE_INT) as usize].find(atom).or_else(|| match self.atom_owner(atom) {
            owner if owner == self.rank => self.mint_atom(tag, atom),
            owner => {
                self.ask(owner, Notice::Name(tag, atom.to_vec()));
                None
            }
        })
    }

    /// Whether [`Self::node`] knows `word`. If not, asks for it, and with `deep` for what is nested in it.
    #[inline]
    pub fn fetch(&mut self, word: Word, deep: bool) -> bool {
        let is_known = self.ranks == 1 || self.node(word).is_some();
        if !is_known {
            self.ask(self.keys.owner(word), Notice::Open(word, deep));
        }
        is_known
    }

    /// Partitions the atoms from now on. Their keys stay as they are. Every rank must do this before one exchange.
    pub fn spread_atoms(&mut self) {
        self.atoms_are_spread = true;
        for tag in [LARGE_INT, STRING] {
            for (key, atom) in self.atoms[(tag - LARGE_INT) as usize].own() {
                let owner = self.atom_owner(atom);
                if owner != self.rank {
                    self.post.outboxes[owner].notices.push(Notice::Atom(tag, key, atom.to_vec()));
                }
            }
        }
    }

    /// Tells every rank of the pages claimed since the last exchange, before any of their keys can reach it.
    pub fn announce_pages(&mut self) {
        for (key, tag) in self.keys.unannounced.drain(..) {
            let others = self.post.outboxes.iter_mut().enumerate().filter(|&(rank, _)| rank != self.rank);
            others.for_each(|(_, outbox)| outbox.notices.push(Notice::Page(key, tag)));
        }
    }

    /// After a failure, which may have lost any message: forgets all that was on its way.
    pub fn abandon_post(&mut self) {
        self.post = Post::new(self.ranks);
        self.remote.asked.clear();
        self.remote.told.clear();
        self.keys.announce_again();
    }

    pub fn receive(&mut self, sender: usize, notice: Notice) {
        match notice {
            Notice::Page(key, tag) => self.keys.learn(key, tag),
            Notice::Name(tag, atom) => {
                if let Some(key) = self.atom(tag, &atom) {
                    self.post.outboxes[sender].notices.push(Notice::Atom(tag, key, atom));
                }
            }
            Notice::Open(key, deep) => self.tell(sender, key, deep),
            Notice::Atom(tag, key, atom) => {
                let atoms = &mut self.atoms[(tag - LARGE_INT) as usize];
                if atoms.find(&atom).is_none() {
                    let entry = atoms.add(&atom, key);
                    atoms.foreign.insert(key, entry);
                }
                self.remote.asked.remove(&Notice::Name(tag, atom));
            }
            Notice::Fields(key, fields) => drop(self.remote.fields.insert(key, fields)),
        }
    }

    fn tell(&mut self, asker: usize, key: Word, deep: bool) {
        let mut keys = vec![key];
        while let Some(key) = keys.pop() {
            if self.small_ints.int(key).is_some()
                || self.keys.owner(key) != self.rank
                || !self.remote.told.insert((asker, key))
            {
                continue;
            }
            let answer = match self.node(key).expect("a rank knows its own keys") {
                Node::Int(n) => Notice::Atom(LARGE_INT, key, n.to_le_bytes().to_vec()),
                Node::Str(text) => Notice::Atom(STRING, key, text.into()),
                Node::Fact(TableId(_), fields) => {
                    keys.extend(fields.iter().filter(|_| deep));
                    Notice::Fields(key, fields.to_vec())
                }
            };
            self.post.outboxes[asker].notices.push(answer);
        }
    }
}
