//! The symbol table and the record table that stateful functors see. Values are copied in and out at each call, and keep
//! their numbers for as long as the process lives. `SouffleFunctor.h` has the other side of this interface.

use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};

use indexmap::IndexSet;

/// Numbers from 1, since 0 is `nil`.
struct Table<T: 'static>(LazyLock<Mutex<IndexSet<&'static [T]>>>);

impl<T: Copy + Eq + std::hash::Hash> Table<T> {
    fn entries(&self) -> MutexGuard<'_, IndexSet<&'static [T]>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn number(&self, entry: &[T]) -> i64 {
        let mut entries = self.entries();
        1 + entries.get_index_of(entry).unwrap_or_else(|| entries.insert_full(entry.to_vec().leak()).0) as i64
    }

    fn get(&self, number: i64) -> Option<&'static [T]> {
        self.entries().get_index((number as usize).wrapping_sub(1)).copied()
    }
}

static SYMBOLS: Table<u8> = Table(LazyLock::new(Mutex::default));
static RECORDS: Table<i64> = Table(LazyLock::new(Mutex::default));

pub fn encode(symbol: &[u8]) -> i64 {
    SYMBOLS.number(symbol)
}

pub fn decode(number: i64) -> Option<&'static [u8]> {
    SYMBOLS.get(number)
}

pub fn pack(fields: &[i64]) -> i64 {
    RECORDS.number(fields)
}

pub fn field(record: i64, at: usize) -> Option<i64> {
    RECORDS.get(record)?.get(at).copied()
}

#[repr(C)]
struct Interface<T: 'static> {
    table: &'static Table<T>,
    number: unsafe extern "C" fn(&Table<T>, *const T, usize) -> i64,
    get: extern "C" fn(&Table<T>, i64, &mut usize) -> *const T,
}

/// # Safety
/// `start` points at `length` items.
unsafe extern "C" fn number<T: Copy + Eq + std::hash::Hash>(table: &Table<T>, start: *const T, length: usize) -> i64 {
    // SAFETY: the caller's promise.
    table.number(if length == 0 { &[] } else { unsafe { std::slice::from_raw_parts(start, length) } })
}

extern "C" fn get<T: Copy + Eq + std::hash::Hash>(table: &Table<T>, number: i64, length: &mut usize) -> *const T {
    let entry = table.get(number);
    *length = entry.map_or(0, <[T]>::len);
    entry.map_or(std::ptr::null(), <[T]>::as_ptr)
}

/// The first two arguments of a stateful functor.
pub fn addresses() -> [i64; 2] {
    static OF_SYMBOLS: Interface<u8> = Interface { table: &SYMBOLS, number, get };
    static OF_RECORDS: Interface<i64> = Interface { table: &RECORDS, number, get };
    [&raw const OF_SYMBOLS as i64, &raw const OF_RECORDS as i64]
}
