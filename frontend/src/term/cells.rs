//! Many values, in half the memory while all of them fit. Large inputs are mostly ids and strings, and the time to load them
//! goes with the memory that they touch.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::Value;

/// A node, or an integer that is not negative, in 32 bits.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Short(u32);

impl From<Short> for Value {
    #[inline(always)]
    fn from(short: Short) -> Self {
        Self(short.0.into())
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Cells {
    Short(Vec<Short>),
    Long(Vec<Value>),
}

impl Default for Cells {
    fn default() -> Self {
        Self::Short(Vec::new())
    }
}

impl Cells {
    #[inline]
    fn slices(&self, range: Range<usize>) -> (&[Short], &[Value]) {
        match self {
            Self::Short(cells) => (&cells[range], &[]),
            Self::Long(cells) => (&[], &cells[range]),
        }
    }

    #[inline]
    pub fn count(&self) -> usize {
        match self {
            Self::Short(cells) => cells.len(),
            Self::Long(cells) => cells.len(),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Value> + Clone + Sync {
        self.range(0..self.count())
    }

    #[inline]
    pub fn range(&self, range: Range<usize>) -> impl Iterator<Item = Value> + Clone + Sync {
        let (short, long) = self.slices(range);
        short.iter().map(|&cell| cell.into()).chain(long.iter().copied())
    }

    /// Of some rows, which have this arity.
    #[inline]
    pub fn column(&self, rows: Range<usize>, arity: usize, at: usize) -> impl Iterator<Item = Value> + Clone + Sync {
        let (short, long) = self.slices(rows.start * arity..rows.end * arity);
        short.chunks_exact(arity).map(move |row| row[at].into()).chain(long.chunks_exact(arity).map(move |row| row[at]))
    }

    /// Some of them, each replaced.
    pub fn map(&self, range: Range<usize>, replace: impl Fn(Value) -> Value) -> Self {
        let mut replaced = Self::Short(Vec::with_capacity(range.len()));
        replaced.extend(self.range(range).map(replace));
        replaced
    }

    /// If none of these is a negative integer: whether any is a node, and a number that no integer is
    /// above. They are found with vector instructions.
    pub fn outline(&self, range: Range<usize>) -> Option<(bool, i64)> {
        let (short, long) = self.slices(range);
        let (all, integers) = short
            .iter()
            .fold((0, 0), |(all, integers), &Short(it)| (all | it, integers | it & (it & 1).wrapping_sub(1)));
        // A packed float is negative and odd, and counts as 0.
        let unless_float = |it: i64| it & !(it >> 63 & -(it & 1));
        let both = |(all, integers), &Value(it): &Value| (all | unless_float(it), integers | it & ((it & 1) - 1));
        let (all, integers) = long.iter().fold((i64::from(all), i64::from(integers)), both);
        (all >= 0).then_some((all & 1 == 1, integers >> 1))
    }

    #[inline(always)]
    pub fn push(&mut self, value: Value) {
        match (&mut *self, u32::try_from(value.0)) {
            (Self::Long(cells), _) => cells.push(value),
            (Self::Short(cells), Ok(bits)) => cells.push(Short(bits)),
            _ => self.lengthen().push(value),
        }
    }

    #[inline]
    pub fn extend_from_slice(&mut self, values: &[Value]) {
        match (&mut *self, u32::try_from(values.iter().fold(0, |all, value| all | value.0))) {
            (Self::Short(cells), Ok(_)) => cells.extend(values.iter().map(|value| Short(value.0 as u32))),
            _ => self.lengthen().extend_from_slice(values),
        }
    }

    pub fn append(&mut self, more: &Self) {
        match (&mut *self, more) {
            (Self::Short(cells), Self::Short(more)) => cells.extend_from_slice(more),
            _ => self.lengthen().extend(more.iter()),
        }
    }

    #[inline]
    pub fn set(&mut self, at: usize, value: Value) {
        match (&mut *self, u32::try_from(value.0)) {
            (Self::Short(cells), Ok(bits)) => cells[at] = Short(bits),
            _ => self.lengthen()[at] = value,
        }
    }

    #[inline]
    pub fn truncate(&mut self, count: usize) {
        match self {
            Self::Short(cells) => cells.truncate(count),
            Self::Long(cells) => cells.truncate(count),
        }
    }

    #[inline]
    pub fn lengthen(&mut self) -> &mut Vec<Value> {
        if let Self::Short(cells) = self {
            *self = Self::Long(cells.iter().map(|&cell| cell.into()).collect());
        }
        let Self::Long(cells) = self else { unreachable!("they have just been lengthened") };
        cells
    }
}

impl Extend<Value> for Cells {
    #[inline]
    fn extend<I: IntoIterator<Item = Value>>(&mut self, values: I) {
        values.into_iter().for_each(|value| self.push(value));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_that_is_not_short_lengthens_all_however_it_comes() {
        let short = [Value::small(0), Value::small(i32::MAX), Value::node((1 << 31) - 1)];
        let float = Value::packed(slog_numbers::Float::new(0.5).unwrap()).unwrap();
        for long in [Value::small(-1), Value::int(1 << 31).unwrap(), Value::node(1 << 31), float] {
            let ways: [fn(&mut Cells, Value); 3] = [
                Cells::push,
                |it, value| it.extend_from_slice(&[value]),
                |it, value| {
                    it.push(Value::small(0));
                    it.set(3, value);
                },
            ];
            for add in ways {
                let mut cells = Cells::default();
                cells.extend(short);
                assert!(matches!(cells, Cells::Short(_)) && cells.iter().eq(short));
                add(&mut cells, long);
                assert!(
                    cells.iter().eq(short.into_iter().chain([long])) && cells.column(0..2, 2, 1).eq([short[1], long])
                );
                let outlines = [0..2, 0..3, 2..3].map(|range| cells.outline(range));
                assert_eq!(outlines, [(false, i32::MAX.into()), (true, i32::MAX.into()), (true, 0)].map(Some));
                assert_eq!(cells.outline(0..4).is_none(), long == Value::small(-1));
            }
        }
    }
}
