//! A table is an array of records, in the order of their arrival, with a hash index on their keys.
//!
//! A record is its key's words and then a payload. In a table of *groups* the key is all of a relation's columns but
//! one, and the payload is the [`Set`] of that column's values. In a table of *identities* the key is a fact's fields,
//! and the payload is the fact's own key.

use serde::{Deserialize, Serialize};

use crate::agenda::{Agenda, Batch};
use crate::buffer::{Buffer, prefetch};
use crate::set::{Chunk, Heap, Set, with_mask};
use crate::word::Word;

pub const HASH_MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;
pub const HASH_ROTATION: u32 = 26;
const LOG_ENTRIES: usize = 2048;
/// From this size on, a set is added at once, which grows its target once and has no branch for each chunk.
pub const LEAST_BULK_CHUNKS: usize = 6;

/// The low bits of a key's last word are not hashed but added, so that the keys in one chunk share a cache line or two.
pub const NEIGHBOUR_BITS: u32 = 4;
pub const NEIGHBOUR_MASK: Word = (1 << NEIGHBOUR_BITS) - 1;
/// A search steps over a whole run of neighbours at a time.
pub const PROBE_STEP: u32 = NEIGHBOUR_MASK + 2;

/// A key's hash. Its top bits and the offset say where a search starts, and its low bits tell it from others there.
#[derive(Clone, Copy, Default)]
pub(crate) struct Hash {
    mixed: u64,
    offset: u32,
}

#[inline]
pub(crate) fn hash(key: &[Word]) -> Hash {
    let Some((last, rest)) = key.split_last() else { return Hash::default() };
    let mix = |hash: u64, word: Word| (hash.rotate_left(HASH_ROTATION) ^ u64::from(word)).wrapping_mul(HASH_MULTIPLIER);
    Hash { mixed: mix(rest.iter().copied().fold(0, mix), last >> NEIGHBOUR_BITS), offset: last & NEIGHBOUR_MASK }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Shape {
    /// The number of words in a key.
    pub width: usize,
    pub has_identities: bool,
}

impl Shape {
    /// The number of words in a record.
    #[inline]
    pub fn stride(self) -> usize {
        self.width + if self.has_identities { 1 } else { 2 }
    }
}

/// Some of one record's facts: a kernel's input, and a line of a table's log.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Entry {
    /// A set, or the key of a fact.
    pub payload: u64,
    pub record: u32,
}

#[repr(C)]
pub struct Table {
    /// A slot is 0, or a record's number plus one, with spare bits of its hash above `mask`.
    pub slots: *mut u32,
    pub records: *mut Word,
    /// A hash shifted right by this is a slot's number.
    pub shift: u32,
    pub mask: u32,
    pub len: u32,
    /// The table must grow before it holds more records than this.
    pub limit: u32,
    /// The next key to hand out. At the start of a page, a page must be claimed first.
    pub next_key: Word,
    /// The facts that this rank owns here.
    pub facts: u64,
    /// Kernels note here each chunk that they add.
    pub log_next: *mut Entry,
    pub log_end: *mut Entry,
    /// For each bucket, whether it is split.
    pub split: *const u8,
    pub shape: Shape,
    pub(crate) heap: Heap,
    slot_buffer: Buffer,
    record_buffer: Buffer,
    log: Vec<Entry>,
    news: Vec<Chunk>,
    split_buffer: Vec<u8>,
    pub agenda: Option<Box<Agenda>>,
    /// The records that an earlier run has done with, but for what the journal says has been added to them since.
    pub(crate) old_records: u32,
    pub(crate) journal: Vec<Entry>,
    /// Places in the order of firing, each with its record, that came with the facts.
    pub(crate) places: Vec<(u32, u32)>,
}

// SAFETY: the raw pointers lead only into buffers that the table owns.
unsafe impl Send for Table {}

impl Table {
    pub fn new(shape: Shape) -> Self {
        let (mut slot_buffer, mut record_buffer) = (Buffer::zeroed(2), Buffer::zeroed(shape.stride()));
        Self {
            slots: slot_buffer.as_mut_ptr(),
            records: record_buffer.as_mut_ptr(),
            shift: 63,
            mask: 1,
            len: 0,
            limit: 1,
            next_key: 0,
            facts: 0,
            log_next: std::ptr::null_mut(),
            log_end: std::ptr::null_mut(),
            split: std::ptr::null(),
            shape,
            heap: Heap::default(),
            slot_buffer,
            record_buffer,
            log: Vec::new(),
            news: Vec::new(),
            split_buffer: Vec::new(),
            agenda: None,
            old_records: 0,
            journal: Vec::new(),
            places: Vec::new(),
        }
    }

    #[inline]
    fn record(&self, record: u32) -> &[Word] {
        assert!(record < self.len);
        let stride = self.shape.stride();
        // SAFETY: the buffer holds `limit` records, and `len` is at most that.
        unsafe { std::slice::from_raw_parts(self.records.add(record as usize * stride), stride) }
    }

    #[inline]
    pub fn key(&self, record: u32) -> &[Word] {
        &self.record(record)[..self.shape.width]
    }

    #[inline]
    pub fn identity(&self, record: u32) -> Word {
        self.record(record)[self.shape.width]
    }

    #[inline]
    pub fn set(&self, record: u32) -> Set {
        let payload = &self.record(record)[self.shape.width..];
        Set(u64::from(payload[0]) | u64::from(payload[1]) << 32)
    }

    #[inline]
    pub(crate) fn prefetch(&self, record: u32) {
        prefetch(self.records.wrapping_add(record as usize * self.shape.stride() + self.shape.width));
    }

    #[inline]
    fn write(&mut self, record: u32, offset: usize, words: &[Word]) {
        assert!(record < self.len && offset + words.len() <= self.shape.stride());
        for (at, &word) in words.iter().enumerate() {
            // SAFETY: just checked to be inside a record.
            unsafe { *self.records.add(record as usize * self.shape.stride() + offset + at) = word };
        }
    }

    #[inline]
    fn slot(&self, at: u32) -> *mut u32 {
        // SAFETY: there are `mask + 1` slots.
        unsafe { self.slots.add((at & self.mask) as usize) }
    }

    #[inline]
    fn home(&self, hash: Hash) -> u32 {
        ((hash.mixed >> self.shift) as u32).wrapping_add(hash.offset)
    }

    #[inline]
    pub(crate) fn prefetch_slots(&self, hash: Hash) {
        [0, PROBE_STEP].into_iter().for_each(|step| prefetch(self.slot(self.home(hash).wrapping_add(step))));
    }

    /// The record that most likely has a key, judging by the first two slots alone.
    #[inline]
    pub(crate) fn guess(&self, hash: Hash) -> Option<u32> {
        // SAFETY: `slot` returns a slot.
        let [first, second] = [0, PROBE_STEP].map(|step| unsafe { *self.slot(self.home(hash).wrapping_add(step)) });
        let slot = if first ^ hash.mixed as u32 <= self.mask { first } else { second };
        (slot & self.mask).checked_sub(1)
    }

    /// The record with this key, or else the number of the free slot for it.
    #[inline]
    fn search(&self, key: &[Word], hash: Hash) -> Result<u32, u32> {
        let (mut at, fingerprint) = (self.home(hash), hash.mixed as u32);
        loop {
            // SAFETY: `slot` returns a slot.
            let slot = unsafe { *self.slot(at) };
            if slot == 0 {
                return Err(at);
            }
            let record = (slot & self.mask) - 1;
            if (slot ^ fingerprint) <= self.mask && self.key(record).iter().zip(key).all(|(a, b)| a == b) {
                return Ok(record);
            }
            at = at.wrapping_add(PROBE_STEP);
        }
    }

    #[inline]
    pub fn find(&self, key: &[Word]) -> Option<u32> {
        self.search(key, hash(key)).ok()
    }

    /// The record with this key, which is added with a zero payload if it is new.
    #[inline]
    pub fn upsert(&mut self, key: &[Word]) -> u32 {
        self.upsert_hashed(key, hash(key))
    }

    #[inline]
    pub(crate) fn upsert_hashed(&mut self, key: &[Word], hash: Hash) -> u32 {
        if self.len == self.limit {
            self.grow();
        }
        self.search(key, hash).unwrap_or_else(|at| {
            self.len += 1;
            // SAFETY: `slot` returns a slot.
            unsafe { *self.slot(at) = hash.mixed as u32 & !self.mask | self.len };
            self.write(self.len - 1, 0, key);
            self.len - 1
        })
    }

    #[cold]
    pub fn grow(&mut self) {
        // Small tables grow in longer strides, since they have so many still to go.
        let slots = (self.mask as usize + 1) * if self.mask < 1 << 12 { 4 } else { 2 };
        self.mask = u32::try_from(slots - 1).expect("a rank's table holds fewer than 2³² records");
        self.shift = 64 - slots.ilog2();
        self.limit = (if slots < 1 << 20 { slots / 2 } else { slots / 4 * 3 }) as u32;
        self.slot_buffer = Buffer::zeroed(slots);
        self.slots = self.slot_buffer.as_mut_ptr();
        self.record_buffer.grow(self.limit as usize * self.shape.stride(), self.len as usize * self.shape.stride());
        self.records = self.record_buffer.as_mut_ptr();
        const AHEAD: usize = 32;
        let mut ahead = [Hash::default(); AHEAD];
        ahead.iter_mut().zip(0..self.len).for_each(|(own, record)| *own = hash(self.key(record)));
        for record in 0..self.len {
            // Each hash is worked out some records ahead, so that its slot is fetched in time.
            let own = ahead[record as usize % AHEAD];
            if record as usize + AHEAD < self.len as usize {
                ahead[record as usize % AHEAD] = hash(self.key(record + AHEAD as u32));
                prefetch(self.slot(self.home(ahead[record as usize % AHEAD])));
            }
            let (mut at, fingerprint) = (self.home(own), own.mixed as u32);
            // SAFETY: `slot` returns a slot.
            unsafe {
                while *self.slot(at) != 0 {
                    at = at.wrapping_add(PROBE_STEP);
                }
                *self.slot(at) = fingerprint & !self.mask | (record + 1);
            }
        }
    }

    pub fn set_identity(&mut self, record: u32, identity: Word) {
        self.write(record, self.shape.width, &[identity]);
    }

    /// Adds a chunk to a record's set, and logs what was new.
    #[inline]
    pub fn add(&mut self, record: u32, chunk: Chunk) {
        let mut set = self.set(record);
        let new = set.add(chunk, &mut self.heap);
        self.write(record, self.shape.width, &[set.0 as Word, (set.0 >> 32) as Word]);
        self.facts += u64::from(new.count_ones());
        if new != 0 && (self.agenda.is_some() || record < self.old_records) {
            if self.log_next == self.log_end {
                self.empty_log();
            }
            // SAFETY: the log has room, as just ensured.
            unsafe {
                *self.log_next = Entry { payload: with_mask(chunk, new), record };
                self.log_next = self.log_next.add(1);
            }
        }
    }

    /// As `add`, for a set or a list of any size.
    #[inline]
    pub(crate) fn add_set(&mut self, record: u32, source: Set) {
        if source.span().len() >= LEAST_BULK_CHUNKS {
            self.add_all(record, source);
        } else {
            for chunk in source.chunks() {
                self.add(record, chunk);
            }
        }
    }

    /// As `add`, for a large set or list.
    pub fn add_all(&mut self, record: u32, source: Set) {
        if self.set(record) != source {
            self.add_chunks(record, source.span());
        }
    }

    #[inline]
    fn add_chunks(&mut self, record: u32, chunks: &[Chunk]) {
        let (mut set, mut news) = (self.set(record), std::mem::take(&mut self.news));
        set.add_all(chunks, &mut news, &mut self.heap);
        self.write(record, self.shape.width, &[set.0 as Word, (set.0 >> 32) as Word]);
        self.facts += crate::union::count(&news);
        if record < self.old_records {
            self.journal.extend(news.iter().map(|&payload| Entry { payload, record }));
        }
        if let Some(mut agenda) = self.agenda.take_if(|_| !news.is_empty()) {
            agenda.admit(self.len);
            agenda.note_group(self, record, &news);
            self.agenda = Some(agenda);
        }
        self.news = news;
    }

    /// Adds chunks from another table. Unless it is 0, the next agenda starts with the `place` that they had there.
    #[inline]
    pub fn insert_group(&mut self, key: &[Word], chunks: &[Chunk], place: u32) {
        let record = self.upsert(key);
        self.add_slice(record, chunks);
        self.places.extend((place != 0).then_some((place, record)));
    }

    /// As `add`, while no kernel is running.
    #[inline]
    pub(crate) fn add_slice(&mut self, record: u32, chunks: &[Chunk]) {
        match chunks {
            [chunk] => self.add(record, *chunk),
            _ => self.add_chunks(record, chunks),
        }
        self.heap.reclaim();
    }

    /// Hands the log to the agenda, and makes room in it.
    #[inline]
    pub fn empty_log(&mut self) {
        let logged = (self.log_next as usize - self.log.as_ptr() as usize * usize::from(!self.log.is_empty()))
            / size_of::<Entry>();
        if let Some(mut agenda) = self.agenda.take() {
            let log = std::mem::take(&mut self.log);
            agenda.note(self, &log[..logged]);
            self.log = log;
            self.agenda = Some(agenda);
        }
        if self.old_records > 0 {
            self.journal.extend(self.log[..logged].iter().filter(|entry| entry.record < self.old_records));
        }
        if logged == self.log.len() && logged < LOG_ENTRIES {
            self.log = vec![Entry::default(); (4 * logged).clamp(8, LOG_ENTRIES)];
        }
        let range = self.log.as_mut_ptr_range();
        (self.log_next, self.log_end) = (range.start, range.end);
    }

    /// Catches up with what a kernel did, once it has returned.
    #[inline]
    pub fn settle(&mut self) {
        self.empty_log();
        self.heap.reclaim();
    }

    /// From now on, keeps track of which facts have yet to fire: at first, all that are not old.
    pub fn start_agenda(&mut self, feeds_itself: bool) {
        self.settle();
        self.agenda = Some(Box::new(Agenda::new(self, feeds_itself)));
    }

    /// Fills `batch` with facts that have yet to fire. Returns false if there are none.
    #[inline]
    pub fn take_news(&mut self, batch: &mut Batch) -> bool {
        let Some(mut agenda) = self.agenda.take() else { return false };
        let has_news = agenda.take(self, batch);
        self.agenda = Some(agenda);
        has_news
    }

    /// Makes all the present facts old.
    pub fn age(&mut self) {
        self.settle();
        (self.old_records, self.journal, self.places) = (self.len, Vec::new(), Vec::new());
    }

    /// See [`Heap::stride_bits`].
    pub fn set_stride_bits(&mut self, bits: u32) {
        self.heap.stride_bits = bits;
    }

    pub fn split_buckets(&self) -> &[u8] {
        &self.split_buffer
    }

    pub fn set_split_buckets(&mut self, split: Vec<u8>) {
        self.split_buffer = split;
        self.split = self.split_buffer.as_ptr();
    }

    pub fn bytes(&self) -> usize {
        4 * (self.slot_buffer.len() + self.len as usize * self.shape.stride()) + self.heap.bytes
    }
}
