//! What all ranks do together beyond a bare exchange: adding up numbers, and asking each other about values.

use std::ops::{Deref, DerefMut};

use rustc_hash::{FxHashMap, FxHashSet};
use slog_frontend::core::{Arg, Join, RelId};
use slog_numbers::Number;
use slog_rt::net::comm::Communicator;
use slog_rt::net::exchange::{Exchange, Failure, Vote};
use slog_rt::net::post::{self, Outbox, Post};
use slog_rt::store::{Node, Store};
use slog_rt::word::{FIRST_KEY, Word};

use crate::database::Database;
use crate::failure::{Outcome, out_of_keys};
use crate::guard::Guard;

pub struct Network(Exchange);

impl Deref for Network {
    type Target = Exchange;

    fn deref(&self) -> &Exchange {
        &self.0
    }
}

impl DerefMut for Network {
    fn deref_mut(&mut self) -> &mut Exchange {
        &mut self.0
    }
}

impl Network {
    pub fn new(comm: Box<dyn Communicator>) -> Self {
        let mut exchange = Exchange::new(comm);
        exchange.is_one_way = true;
        Self(exchange)
    }

    pub fn is_leader(&self) -> bool {
        self.rank() == 0
    }

    /// A rank that only listens holds nothing, and has no way to report a limit.
    pub fn check(&self, guard: &Guard) -> Outcome {
        if self.is_one_way && !self.is_leader() { Ok(()) } else { guard.check(|| 0).map_err(Failure::stopped) }
    }

    /// Adds up a row of numbers over all ranks.
    pub fn sum(&mut self, own: Vec<u64>) -> Outcome<Vec<u64>> {
        self.reduce(own, |all| (0..all[0].len()).map(|at| all.iter().map(|row| row[at]).sum()).collect())
    }

    /// Exchanges the post, deals with the notices, and returns the lanes that came.
    pub fn meet(
        &mut self,
        store: &mut Store,
        post: &mut Post,
        vote: Vote,
        marks: &mut [u32],
    ) -> Outcome<(Vec<[Vec<u64>; 2]>, Vote)> {
        if store.values.keys.has_run_out() {
            return Err(out_of_keys());
        }
        store.values.take_notices().into_iter().for_each(|(rank, notice)| post.outboxes[rank].notices.push(notice));
        let (parcels, vote) = self.all_to_all_with(post.pack(), vote, marks)?;
        let mut received = Vec::new();
        for (sender, parcel) in parcels.into_iter().enumerate().filter(|(_, parcel)| !parcel.is_empty()) {
            let Outbox { notices, lanes } = post::unpack(&parcel);
            notices.into_iter().for_each(|notice| store.receive(sender, notice));
            received.push(lanes);
        }
        Ok((received, vote))
    }

    /// As `meet`, when there is nothing to send but notices.
    pub fn notify(&mut self, store: &mut Store, vote: Vote) -> Outcome<Vote> {
        let mut post = Post::new(self.size());
        Ok(self.meet(store, &mut post, vote, &mut [])?.1)
    }

    /// Repeats `attempt`, which may ask other ranks about values, until it has succeeded on every rank.
    pub fn persist(&mut self, store: &mut Store, mut attempt: impl FnMut(&Store) -> bool) -> Outcome {
        let mut is_done = false;
        loop {
            is_done = is_done || attempt(store);
            if self.notify(store, (!is_done).into())? == 0 {
                return Ok(());
            }
            self.notify(store, 0)?;
        }
    }

    /// The words of some literals, on every rank.
    pub fn words_of<'a>(
        &mut self,
        store: &mut Store,
        literals: impl Iterator<Item = &'a Arg>,
    ) -> Outcome<FxHashMap<Arg, Word>> {
        let mut missing: Vec<&Arg> = literals.filter(|arg| self.is_leader() && arg.var().is_none()).collect();
        let mut words = FxHashMap::default();
        self.persist(store, |store| {
            missing.retain(|&arg| {
                let word = match arg {
                    Arg::Int(n) => store.values.int(*n),
                    Arg::Float(x) => store.values.word(Number::Float(*x)),
                    Arg::Str(text) => store.values.string(text),
                    Arg::Var(_) => None,
                };
                words.extend(word.map(|word| (arg.clone(), word)));
                word.is_none()
            });
            missing.is_empty()
        })?;
        let words = self.is_leader().then_some(words);
        Ok(self.broadcast(words, false))
    }

    /// Has every rank learn the numbers in so many of the last columns of its facts, or the strings of a lattice.
    pub fn fetch_values(&mut self, database: &mut Database, rel: RelId, columns: usize) -> Outcome {
        if !database.is_distributed || columns == 0 {
            return Ok(());
        }
        let (mut keys, values) = (Vec::new(), &database.store.values);
        let has_strings = database.program.relation(rel).join.is_some_and(Join::is_of_strings);
        let is_wanted = |word: &&Word| has_strings || values.is_large_number(**word);
        database.view(rel, &[]).for_each_row(|row| keys.extend(row.iter().rev().take(columns).filter(is_wanted)));
        self.fetch_all(&mut database.store, &keys)
    }

    /// Asks the owners of these keys, and of all that is nested in them, what they stand for.
    pub fn fetch_all(&mut self, store: &mut Store, keys: &[Word]) -> Outcome {
        if self.size() == 1 {
            return Ok(());
        }
        let (mut waiting, mut seen) = (keys.to_vec(), FxHashSet::default());
        self.persist(store, |store| {
            let mut stack = std::mem::take(&mut waiting);
            while let Some(key) = stack.pop() {
                if !store.values.fetch(key, true) {
                    waiting.push(key);
                } else if let Some(Node::Fact(_, fields)) = store.node(key) {
                    stack.extend(fields.words().filter(|&field| field >= FIRST_KEY && seen.insert(field)));
                }
            }
            waiting.is_empty()
        })
    }
}
