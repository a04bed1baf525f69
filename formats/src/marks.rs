//! Tests a block of bytes at once, with a bit for each. Unlike a loop, that has no branch which depends on a cell's length.

pub const BLOCK_BYTES: usize = 64;

type Sixteen = [u8; 16];

#[inline(always)]
fn of_block(block: &[u8; BLOCK_BYTES], of_sixteen: impl Fn(&Sixteen) -> u16) -> u64 {
    block.as_chunks().0.iter().rev().fold(0, |marks, sixteen| marks << 16 | u64::from(of_sixteen(sixteen)))
}

/// The bytes from `least` to `most`.
#[inline(always)]
fn between(bytes: &Sixteen, least: u8, most: u8) -> u16 {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 has these instructions.
    unsafe {
        use std::arch::x86_64::*;
        let values = _mm_sub_epi8(_mm_loadu_si128(bytes.as_ptr().cast()), _mm_set1_epi8(least as i8));
        _mm_movemask_epi8(_mm_cmpeq_epi8(_mm_min_epu8(values, _mm_set1_epi8((most - least) as i8)), values)) as u16
    }
    #[cfg(not(target_arch = "x86_64"))]
    bytes.iter().rev().fold(0, |marks, byte| marks << 1 | u16::from((least..=most).contains(byte)))
}

#[inline(always)]
pub fn non_digits(block: &[u8; BLOCK_BYTES]) -> u64 {
    !of_block(block, |bytes| between(bytes, b'0', b'9'))
}

/// Where the first separator or line end is.
#[inline(always)]
pub fn cell_end(bytes: &[u8], separator: u8) -> Option<usize> {
    let ends = |bytes: &Sixteen| between(bytes, separator, separator) | between(bytes, b'\n', b'\r');
    let first = bytes.first_chunk().map_or(0, |block| of_block(block, ends).trailing_zeros() as usize);
    match *bytes.get(first)? {
        end if end == separator || end == b'\n' => Some(first),
        _ => Some(first + memchr::memchr3(separator, b'\n', b'\r', &bytes[first..])?),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cell_ends_at_a_separator_or_a_line_end_wherever_that_is() {
        for (length, byte) in (0..2 * BLOCK_BYTES + 2).flat_map(|length| (0..=255).map(move |byte| (length, byte))) {
            for tail in [&b""[..], b"x,", &[b'y'; BLOCK_BYTES]] {
                let bytes = [&vec![b'a'; length], &[byte][..], tail].concat();
                assert_eq!(cell_end(&bytes, b','), bytes.iter().position(|byte| b",\n\r".contains(byte)));
            }
        }
    }
}
