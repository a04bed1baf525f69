//! Lends a rank's tables to its threads. A table has one borrower, which alone may read and write it, or none, and then
//! all may read it.

use std::marker::PhantomData;
use std::ops::Range;

use slog_threads::Pool;

use crate::table::{Extent, HASHING_GRAIN, Listing, Runs, Table, TableId};
use crate::values::Values;
use crate::word::{FIRST_WORD, Limb, Word};

/// The owner of a table that all may read.
pub const NOBODY: u32 = u32::MAX;

/// How many rows of links are worth another thread.
const LINK_GRAIN: usize = 1 << 7;

#[derive(Clone, Copy)]
enum Rights<'a> {
    WriteAll,
    /// Given the owner of each table, if any has one.
    ReadUnowned(&'a [u32]),
    /// The owner of each table, and which of them this is.
    Own(&'a [u32], u32),
}

/// A table that lists the records `of` another by some columns of their keys, and may order them by one or two more.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Link<'a> {
    pub own: TableId,
    pub of: TableId,
    pub columns: &'a [usize],
    pub order: &'a [usize],
    /// As for [`Listing::size`].
    pub has_float_bits: bool,
    /// Its reader can do without the records that have never fired, since those will find their matches when they do.
    pub may_lag: bool,
}

impl Link<'_> {
    /// How many of the table's records it must list.
    #[inline]
    fn horizon(&self, table: &Table) -> u32 {
        table.first_unfired().filter(|_| self.may_lag).unwrap_or(table.record_count())
    }
}

pub struct Loan<'a> {
    first: *mut Table,
    count: usize,
    rights: Rights<'a>,
    borrow: PhantomData<&'a mut [Table]>,
}

// SAFETY: it stands for references to tables, which are `Send` and `Sync`.
unsafe impl Send for Loan<'_> {}

impl<'a> Loan<'a> {
    fn new(tables: *mut [Table], rights: Rights<'a>) -> Self {
        Self { first: tables.cast(), count: tables.len(), rights, borrow: PhantomData }
    }

    #[inline]
    pub fn whole(tables: &'a mut [Table]) -> Self {
        Self::new(tables, Rights::WriteAll)
    }

    #[inline]
    pub fn frozen(tables: &'a [Table]) -> Self {
        Self::new(std::ptr::from_ref(tables).cast_mut(), Rights::ReadUnowned(&[]))
    }

    /// One loan for each of the `borrowers` that `owners` numbers, by table.
    pub fn divide(tables: &'a mut [Table], owners: &'a [u32], borrowers: u32) -> impl Iterator<Item = Self> {
        assert_eq!(tables.len(), owners.len());
        let tables: *mut [Table] = tables;
        (0..borrowers).map(move |own| Self::new(tables, Rights::Own(owners, own)))
    }

    /// Each of these links, which differ, with a loan that can update it. And any number of frozen loans of all the other
    /// tables. `owners` is only memory for them.
    pub fn beside_links<'l>(
        tables: &'a mut [Table],
        links: Vec<Link<'l>>,
        owners: &'a mut Vec<u32>,
    ) -> (Vec<(Self, Link<'l>)>, impl Iterator<Item = Self> + use<'a>) {
        *owners = vec![NOBODY; if links.is_empty() { 0 } else { tables.len() }];
        links.iter().zip(0..).for_each(|(link, owner)| owners[link.own.index()] = owner);
        let (tables, owners): (*mut [Table], &[u32]) = (tables, owners);
        let loans = (0..).map(|own| Self::new(tables, Rights::Own(owners, own)));
        (loans.zip(links).collect(), std::iter::repeat_with(move || Self::new(tables, Rights::ReadUnowned(owners))))
    }

    /// The address of the first table, for generated code.
    #[inline]
    pub fn address(&self) -> *const Table {
        self.first
    }

    #[inline]
    pub fn may_read(&self, id: TableId) -> bool {
        match self.rights {
            Rights::Own(owners, own) => owners.get(id.index()).is_some_and(|&owner| owner == own || owner == NOBODY),
            Rights::ReadUnowned(owners @ [_, ..]) => owners.get(id.index()) == Some(&NOBODY),
            _ => id.index() < self.count,
        }
    }

    #[inline]
    pub fn may_write(&self, id: TableId) -> bool {
        match self.rights {
            Rights::WriteAll => id.index() < self.count,
            Rights::ReadUnowned(_) => false,
            Rights::Own(owners, own) => owners.get(id.index()) == Some(&own),
        }
    }

    #[inline]
    pub fn is_frozen(&self) -> bool {
        matches!(self.rights, Rights::ReadUnowned(_))
    }

    #[inline]
    pub fn get(&self, id: TableId) -> &Table {
        assert!(self.may_read(id), "a table is lent to another thread");
        // SAFETY: it is in the slice, and no other loan may write it.
        unsafe { &*self.first.add(id.index()) }
    }

    /// The table, if this loan may write it.
    #[inline]
    pub fn get_mut(&mut self, id: TableId) -> Option<&mut Table> {
        // SAFETY: it is in the slice, and no other loan may touch it.
        self.may_write(id).then(|| unsafe { &mut *self.first.add(id.index()) })
    }

    /// How many records a link has yet to list.
    #[inline]
    pub fn lacking(&self, link: &Link) -> usize {
        link.horizon(self.get(link.of)).saturating_sub(self.get(link.own).linked) as usize
    }

    /// Extends a link to the records that it lacks.
    #[inline]
    pub fn update_link(&mut self, link: Link, values: &Values) {
        if self.lacking(&link) > 0 {
            self.extend_link(link, values);
        }
    }

    fn extend_link(&mut self, link: Link, values: &Values) {
        let (end, Link { own: link, of: table, columns, order, has_float_bits, .. }) =
            (link.horizon(self.get(link.of)), link);
        assert!(self.may_write(link) && link != table, "a link is brought up to date by its owner");
        // SAFETY: as in `get_mut`, and it is not the other table.
        let (link, table) = (unsafe { &mut *self.first.add(link.index()) }, self.get(table));
        let first = std::mem::replace(&mut link.linked, end);
        if let &[order, ref second @ ..] = order {
            // A number that only another rank knows is as hard to place as a NaN.
            let size = |number| Listing::size(number, has_float_bits);
            let size_of =
                |word| values.number(word).map(size).or_else(|| values.is_large_number(word).then_some(f64::NAN));
            let mut run = Vec::new();
            for record in (first..end).filter(|&record| !table.is_hole(record)) {
                let key = table.key(record);
                let listing = |size| Listing::new(columns.iter().map(|&column| key.get(column)), size, record);
                match size_of(key.get(order)) {
                    Some(size) if size.is_nan() => link.sorted.unplaced.push(listing(0.0)),
                    size => run.extend(size.map(listing)),
                }
            }
            let extent = |column, record| size_of(table.key(record).get(column)).map_or(Extent::NONE, Extent::of);
            return link.sorted.add(run, second.first().map(|&column| move |record| extent(column, record)));
        }
        let width = table.shape().width;
        table.prefetch_from(first);
        let mut runs = Runs::new(first..end, |records| table.repeats(records, columns), link.pool());
        runs.firsts.retain(|&record| !table.is_hole(record));
        link.insert_runs(runs.firsts.len(), (0, Some(&runs)), &mut |rows: Range<usize>, limbs: &mut Vec<Limb>| {
            let records = &runs.firsts[rows];
            width.extend_rows(limbs, (records.len(), columns.len() + 1), |rows, at| {
                let column = columns.get(at).copied();
                let word =
                    move |&record| column.map_or(Word::from(record) + FIRST_WORD, |at| table.key(record).get(at));
                records[rows].iter().map(word)
            });
        });
        link.index_keys();
    }
}

/// As [`Loan::update_link`], for several, on all threads.
pub fn update_links(tables: &mut [Table], mut links: Vec<Link>, values: &Values, pool: &Pool) {
    let lacking = |link: &Link| Loan::frozen(tables).lacking(link);
    links.retain(|link| lacking(link) > 0);
    // Of two that differ only in whether they may lag, the one that may not comes first.
    links.sort_unstable();
    links.dedup_by_key(|link| link.own);
    if links.len().min(pool.threads()) < 2 || links.iter().map(lacking).sum::<usize>() < pool.grain(LINK_GRAIN) {
        return links.into_iter().for_each(|link| Loan::whole(tables).update_link(link, values));
    }
    pool.map_fairly(
        Loan::beside_links(tables, links, &mut Vec::new()).0,
        |(loan, link)| loan.lacking(link) as u64,
        2 * HASHING_GRAIN as u64,
        |(mut loan, link)| loan.update_link(link, values),
    );
}
