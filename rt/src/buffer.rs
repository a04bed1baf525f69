//! Zeroed arrays of words that generated code points into.

use memmap2::MmapMut;

/// From this size on an array is mapped, so that it costs memory only where it is used, and can have huge pages.
const MAPPED_WORDS: usize = 1 << 19;

/// Starts to fetch what is at an address, so that several loads can wait for memory together.
#[inline]
pub fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch has no effect but on the cache, whatever the address, and every x86-64 has the instruction.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

pub enum Buffer {
    Small(Vec<u32>),
    Mapped(MmapMut),
}

impl Buffer {
    pub fn zeroed(words: usize) -> Self {
        if words < MAPPED_WORDS {
            return Self::Small(vec![0; words]);
        }
        let buffer = Self::sparse(words);
        #[cfg(target_os = "linux")]
        if let Self::Mapped(map) = &buffer {
            // Only advice: a kernel without huge pages refuses it, and nothing is lost.
            let _ = map.advise(memmap2::Advice::HugePage);
        }
        buffer
    }

    /// Extends the array with zeros. Past the first `used` words it must be zero already.
    pub fn grow(&mut self, words: usize, used: usize) {
        #[cfg(target_os = "linux")]
        if let Self::Mapped(map) = self
            // SAFETY: the map is anonymous, so no file can be too short for it, and `&mut self` means that nothing borrows it.
            && unsafe { map.remap(4 * words, memmap2::RemapOptions::new().may_move(true)) }.is_ok()
        {
            return;
        }
        let mut larger = Self::zeroed(words);
        larger[..used].copy_from_slice(&self[..used]);
        *self = larger;
    }

    /// For an array of which little will be touched.
    pub fn sparse(words: usize) -> Self {
        let out_of_memory =
            |_| std::alloc::handle_alloc_error(std::alloc::Layout::array::<u32>(words).expect("a size in memory"));
        Self::Mapped(MmapMut::map_anon(4 * words).unwrap_or_else(out_of_memory))
    }
}

impl std::ops::Deref for Buffer {
    type Target = [u32];

    #[inline]
    fn deref(&self) -> &[u32] {
        match self {
            Self::Small(words) => words,
            Self::Mapped(map) => bytemuck::cast_slice(map),
        }
    }
}

impl std::ops::DerefMut for Buffer {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u32] {
        match self {
            Self::Small(words) => words,
            Self::Mapped(map) => bytemuck::cast_slice_mut(map),
        }
    }
}
