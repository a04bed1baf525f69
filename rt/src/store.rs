//! One rank's share of a database.

use serde::{Deserialize, Serialize};

use crate::atoms::Atoms;
use crate::keys::{FIRST_TABLE, Keys, LARGE_INT, STRING, Tag};
use crate::post::Post;
use crate::remote::Remote;
use crate::table::{Shape, Table};
use crate::word::{FIRST_WORD, SmallInts, Word};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TableId(pub u32);

/// What a word stands for.
#[derive(Clone, Copy, Debug)]
pub enum Node<'a> {
    Int(i64),
    Str(&'a str),
    Fact(TableId, &'a [Word]),
}

pub struct Store {
    pub rank: usize,
    pub ranks: usize,
    pub small_ints: SmallInts,
    pub keys: Keys,
    /// Boxed, so that generated code can hold a table while others are added.
    pub tables: Vec<Box<Table>>,
    /// Large integers, then strings.
    pub atoms: [Atoms; 2],
    /// Whether atoms are partitioned over the ranks, rather than all owned by rank 0.
    pub atoms_are_spread: bool,
    pub post: Post,
    pub remote: Remote,
    /// Set when this rank has no keys left. What needed one is left waiting.
    pub is_exhausted: bool,
}

impl Store {
    pub fn new(rank: usize, ranks: usize, small_ints: SmallInts) -> Self {
        Self {
            rank,
            ranks,
            small_ints,
            keys: Keys::new(rank, ranks),
            tables: Vec::new(),
            atoms: Default::default(),
            atoms_are_spread: false,
            post: Post::new(ranks),
            remote: Remote::default(),
            is_exhausted: false,
        }
    }

    #[inline]
    pub fn table(&self, id: TableId) -> &Table {
        &self.tables[id.0 as usize]
    }

    #[inline]
    pub fn table_mut(&mut self, id: TableId) -> &mut Table {
        &mut self.tables[id.0 as usize]
    }

    /// Puts an empty table at `id`, and returns the one that was there.
    pub fn replace_table(&mut self, id: TableId, shape: Shape) -> Table {
        while self.tables.len() <= id.0 as usize {
            self.tables.push(Box::new(Table::new(shape)));
        }
        std::mem::replace(self.table_mut(id), Table::new(shape))
    }

    /// Extends `link`, which maps some columns of `table`'s keys to its records, to the records that it lacks.
    pub fn update_link(&mut self, link: TableId, table: TableId, columns: &[usize]) {
        let [link, table] = self.tables.get_disjoint_mut([link.0 as usize, table.0 as usize]).expect("two tables");
        if link.facts < table.len.into() {
            link.insert_rows(link.facts as usize..table.len as usize, |record, key| {
                key.extend(columns.iter().map(|&column| table.key(record as u32)[column]));
                record as Word + FIRST_WORD
            });
        }
    }

    /// The key of a fact that this rank owns, unless the keys have run out.
    pub fn intern(&mut self, id: TableId, fields: &[Word]) -> Option<Word> {
        let table = &mut self.tables[id.0 as usize];
        if let Some(record) = table.find(fields) {
            return Some(table.identity(record));
        }
        let key = self.keys.mint(&mut table.next_key, FIRST_TABLE + id.0, table.len);
        self.is_exhausted |= key.is_none();
        let (key, record) = (key?, table.upsert(fields));
        table.set_identity(record, key);
        table.facts += 1;
        Some(key)
    }

    /// Records the key that another rank gave to a fact that this rank owns from now on.
    pub fn adopt(&mut self, id: TableId, fields: &[Word], key: Word) {
        let table = self.table_mut(id);
        if table.find(fields).is_none() {
            let record = table.upsert(fields);
            table.set_identity(record, key);
            // The records of a page are consecutive, and this one has come between them.
            table.next_key = 0;
        }
    }

    pub(crate) fn mint_atom(&mut self, tag: Tag, atom: &[u8]) -> Option<Word> {
        let atoms = &mut self.atoms[(tag - LARGE_INT) as usize];
        let key = self.keys.mint(&mut atoms.next_key, tag, atoms.minted.len() as u32);
        self.is_exhausted |= key.is_none();
        let entry = atoms.add(atom, key?);
        atoms.minted.push(entry);
        key
    }

    /// An integer's word. `None` means that its owner has been asked: try again after two exchanges.
    #[inline]
    pub fn int(&mut self, n: i64) -> Option<Word> {
        self.small_ints.word(n).or_else(|| self.atom(LARGE_INT, &n.to_le_bytes()))
    }

    /// As [`Self::int`], for a string.
    pub fn string(&mut self, text: &str) -> Option<Word> {
        self.atom(STRING, text.as_bytes())
    }

    /// What `word` stands for, if this rank knows.
    #[inline]
    pub fn node(&self, word: Word) -> Option<Node<'_>> {
        if let Some(n) = self.small_ints.int(word) {
            return Some(Node::Int(n));
        }
        let (tag, is_own) = (self.keys.tag(word), self.ranks == 1 || self.keys.owner(word) == self.rank);
        if let Some(table) = tag.checked_sub(FIRST_TABLE).map(TableId) {
            let fields =
                if is_own { self.table(table).key(self.keys.record(word)) } else { self.remote.fields.get(&word)? };
            return Some(Node::Fact(table, fields));
        }
        let atoms = &self.atoms[(tag - LARGE_INT) as usize];
        let atom = atoms.get(if is_own {
            atoms.minted[self.keys.record(word) as usize]
        } else {
            *atoms.foreign.get(&word)?
        });
        Some(match tag {
            STRING => Node::Str(str::from_utf8(atom).expect("interned from a string")),
            _ => Node::Int(i64::from_le_bytes(atom.try_into().expect("interned from an integer"))),
        })
    }
}
