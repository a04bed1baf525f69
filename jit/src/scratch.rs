//! A buffer that generated code fills, through the pointers at its start.

use slog_rt::word::Limb;

/// Enough inserts to wait for memory together, and few enough to stay in cache.
const QUEUE_LIMBS: usize = 1 << 10;

/// The inserts of one step, or the keys of a gather, end to end.
#[repr(C)]
pub struct Queue {
    pub next: *mut Limb,
    /// It must be emptied once `next` is here or beyond, where one more insert still fits.
    pub end: *mut Limb,
    start: *mut Limb,
    longest_insert: usize,
    _limbs: Vec<Limb>,
}

// SAFETY: the pointers lead into its own vector.
unsafe impl Send for Queue {}

impl Queue {
    pub fn new(longest_insert: usize) -> Self {
        let mut limbs = vec![0; QUEUE_LIMBS + longest_insert];
        let start = limbs.as_mut_ptr();
        Self { next: start, end: start.wrapping_add(QUEUE_LIMBS), start, longest_insert, _limbs: limbs }
    }

    /// Adds one insert, in parts, and says whether it must be emptied now.
    pub fn push(&mut self, parts: [&[Limb]; 3]) -> bool {
        assert!(self.next < self.end && parts.iter().map(|part| part.len()).sum::<usize>() <= self.longest_insert);
        for part in parts {
            // SAFETY: the longest insert fits before the end of the vector.
            unsafe { self.next.copy_from_nonoverlapping(part.as_ptr(), part.len()) };
            self.next = self.next.wrapping_add(part.len());
        }
        self.next >= self.end
    }

    #[inline]
    pub fn take(&mut self) -> &[Limb] {
        let end = std::mem::replace(&mut self.next, self.start);
        // SAFETY: generated code keeps `next` inside the vector.
        unsafe { std::slice::from_raw_parts(self.start, end.offset_from_unsigned(self.start)) }
    }
}
