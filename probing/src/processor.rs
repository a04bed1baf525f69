//! What the processor offers beyond the instructions that the program was compiled for.

/// Starts to fetch what is at an address, so that several loads can wait for memory together.
#[inline(always)]
pub fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch has no effect but on the cache, whatever the address, and every x86-64 has the instruction.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// As `prefetch`, and has any other core that has read it give it up, which a write would wait for.
#[inline(always)]
pub fn prefetch_to_write<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: it has no effect but on the cache, whatever the address, and a processor that lacks it ignores it.
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// Writes a word as it is. An untouched page that is read first faults again when it is written, which stops every core.
#[inline(always)]
pub fn touch(word: &mut u32) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: it changes nothing, in a word that is borrowed.
    unsafe {
        std::arch::asm!("or dword ptr [{}], 0", in(reg) word, options(nostack));
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = word;
}

/// Shows that the processor has AVX2, and the bit instructions that came with it.
#[derive(Clone, Copy)]
pub struct Avx2(#[cfg(not(target_arch = "x86_64"))] std::convert::Infallible, ());

/// Calls one of two copies of `work`: that compiled for AVX2, if the processor has it. Only what is inlined into `work`
/// gains, so it should be marked `#[inline(always)]`, as should its inner loops.
#[inline(always)]
pub fn with_best_instructions<R>(work: impl FnOnce(Option<Avx2>) -> R) -> R {
    #[cfg(target_arch = "x86_64")]
    {
        #[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
        fn with_avx2<R>(work: impl FnOnce(Option<Avx2>) -> R) -> R {
            work(Some(Avx2(())))
        }
        static HAS_AVX2: std::sync::LazyLock<bool> = std::sync::LazyLock::new(|| {
            is_x86_feature_detected!("avx2")
                && is_x86_feature_detected!("bmi1")
                && is_x86_feature_detected!("bmi2")
                && is_x86_feature_detected!("popcnt")
        });
        if *HAS_AVX2 {
            // SAFETY: the processor has the instructions.
            return unsafe { with_avx2(work) };
        }
    }
    #[inline(never)]
    fn plainly<R>(work: impl FnOnce(Option<Avx2>) -> R) -> R {
        work(None)
    }
    plainly(work)
}
