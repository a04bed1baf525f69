//! Finds the streams that can run side by side: those that share no table which any of them changes.

use petgraph::unionfind::UnionFind;
use slog_rt::loan::NOBODY;
use slog_rt::table::TableId;

use super::stream::Stream;

fn changed(stream: &Stream) -> impl Iterator<Item = TableId> {
    stream.units.iter().flat_map(|unit| &unit.written).copied().chain(stream.delta())
}

/// Groups the streams, and gives for each of the `tables` the group that changes it, or [`NOBODY`].
pub fn separate(streams: Vec<Stream>, tables: usize) -> (Vec<Vec<Stream>>, Vec<u32>) {
    let mut changers = vec![NOBODY; tables];
    for (stream, number) in streams.iter().zip(0..) {
        changed(stream).for_each(|table| changers[table.index()] = number);
    }
    for link in streams.iter().flat_map(|stream| &stream.units).flat_map(|unit| unit.links()) {
        changers[link.own.index()] = changers[link.of.index()];
    }
    let mut joined = UnionFind::new(streams.len());
    for (stream, number) in streams.iter().zip(0..) {
        let used =
            stream.units.iter().flat_map(|unit| unit.used.iter().flatten()).map(|&table| changers[table as usize]);
        used.filter(|&changer| changer != NOBODY).for_each(|changer| _ = joined.union(number, changer));
    }
    let (labels, mut groups) = (joined.into_labeling(), Vec::<Vec<Stream>>::new());
    let mut numbers = vec![NOBODY; labels.len()];
    for (stream, &label) in streams.into_iter().zip(&labels) {
        if numbers[label as usize] == NOBODY {
            numbers[label as usize] = groups.len() as u32;
            groups.push(Vec::new());
        }
        groups[numbers[label as usize] as usize].push(stream);
    }
    let owner = |changer: u32| labels.get(changer as usize).map_or(NOBODY, |&label| numbers[label as usize]);
    (groups, changers.into_iter().map(owner).collect())
}
