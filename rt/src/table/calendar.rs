//! The groups that wait for their turn. A heap of them would miss the cache at every level, so each turn has a list, and only
//! the turns are kept in order.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::order::Turn;

/// A record, and its shard.
pub type Waiting = (u32, u32);

/// So many fill a cache line.
const PER_NODE: usize = 7;

#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Node {
    waiting: [Waiting; PER_NODE],
    len: u32,
    /// Of its list, or of those that are free.
    next: u32,
}

#[derive(Default)]
pub struct Calendar {
    /// Those that have a list.
    turns: BinaryHeap<Reverse<Turn>>,
    /// Only this sweep and the next have any, so a turn's place is by its level and the parity of its sweep. Each is the
    /// number of its first node, plus one.
    firsts: Vec<u32>,
    nodes: Vec<Node>,
    free: u32,
    len: usize,
}

fn place(turn: Turn) -> usize {
    2 * turn.level as usize + turn.sweep as usize % 2
}

impl Calendar {
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn push(&mut self, turn: Turn, waiting: Waiting) {
        if self.firsts.len() <= place(turn) {
            self.firsts.resize(place(turn) + 1, 0);
        }
        let mut first = self.firsts[place(turn)];
        if first == 0 || self.nodes[first as usize - 1].len as usize == PER_NODE {
            first = self.add_node(turn);
        }
        let node = &mut self.nodes[first as usize - 1];
        node.waiting[node.len as usize] = waiting;
        (node.len, self.len) = (node.len + 1, self.len + 1);
    }

    /// Puts an empty one at the front of a turn's list, and returns its number.
    #[inline]
    fn add_node(&mut self, turn: Turn) -> u32 {
        if self.free == 0 {
            self.nodes.push(Node::default());
            self.free = self.nodes.len() as u32;
        }
        let (number, node) = (self.free, &mut self.nodes[self.free as usize - 1]);
        (self.free, node.next) = (node.next, std::mem::replace(&mut self.firsts[place(turn)], number));
        if node.next == 0 {
            self.turns.push(Reverse(turn));
        }
        number
    }

    #[inline]
    pub fn next_turn(&self) -> Option<Turn> {
        self.turns.peek().map(|&Reverse(turn)| turn)
    }

    /// Takes all that wait for the next turn.
    #[inline]
    pub fn pop(&mut self, mut visit: impl FnMut(Waiting)) {
        let mut number = self.turns.pop().map_or(0, |Reverse(turn)| std::mem::take(&mut self.firsts[place(turn)]));
        while number != 0 {
            let Node { waiting, len, next } = &mut self.nodes[number as usize - 1];
            waiting[..*len as usize].iter().rev().copied().for_each(&mut visit);
            self.len -= std::mem::take(len) as usize;
            number = std::mem::replace(next, std::mem::replace(&mut self.free, number));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn turns_come_in_order_each_with_all_that_wait_for_it() {
        let (mut calendar, turn) = (Calendar::default(), |n: u32| Turn { sweep: 5 + n % 2, level: n * 7 % 11 });
        for _ in 0..2 {
            (0..100).for_each(|n| calendar.push(turn(n), (n, 0)));
            let (mut found, mut wanted) = (Vec::new(), Vec::from_iter((0..100).rev().map(|n| (turn(n), n))));
            while let Some(next) = calendar.next_turn() {
                calendar.pop(|(n, _)| found.push((next, n)));
            }
            wanted.sort_by_key(|&(turn, _)| turn);
            assert_eq!((found, calendar.len(), calendar.nodes.len()), (wanted, 0, 22));
        }
    }
}
