//! Messages that wait in a temporary file. A kernel pauses only between two inputs, and one input can derive any amount.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

#[derive(Default)]
pub struct Spill {
    file: Option<File>,
    /// A stack of what was put away together: where it starts, and how many cells it has for each rank.
    lots: Vec<(u64, Vec<usize>)>,
    end: u64,
}

impl Spill {
    pub fn is_empty(&self) -> bool {
        self.lots.is_empty()
    }

    /// Stores one lane for each rank. After an error, nothing has been stored.
    pub fn push<'a>(&mut self, lanes: impl Iterator<Item = &'a [u64]>) -> io::Result<()> {
        let file = match &self.file {
            Some(file) => file,
            None => self.file.insert(tempfile::tempfile()?),
        };
        let (mut end, mut lengths) = (self.end, Vec::new());
        for lane in lanes {
            file.write_all_at(bytemuck::cast_slice(lane), end)?;
            end += size_of_val(lane) as u64;
            lengths.push(lane.len());
        }
        self.lots.push((std::mem::replace(&mut self.end, end), lengths));
        Ok(())
    }

    /// Appends the latest lot to the lanes, and returns how many cells it had.
    pub fn pop<'a>(&mut self, lanes: impl Iterator<Item = &'a mut Vec<u64>>) -> io::Result<usize> {
        let (Some(file), Some((start, lengths))) = (&self.file, self.lots.pop()) else { return Ok(0) };
        let mut offset = start;
        for (lane, &length) in lanes.zip(&lengths) {
            let before = lane.len();
            lane.resize(before + length, 0);
            file.read_exact_at(bytemuck::cast_slice_mut(&mut lane[before..]), offset)?;
            offset += size_of_val(&lane[before..]) as u64;
        }
        self.end = start;
        self.file.take_if(|_| self.lots.is_empty());
        Ok(lengths.iter().sum())
    }
}
