//! Finds the streams that can run side by side: those that share no table which any of them changes.

use petgraph::unionfind::UnionFind;
use rustc_hash::FxHashMap;
use slog_rt::loan::NOBODY;
use slog_rt::table::TableId;

use super::stream::Stream;

fn changed(stream: &Stream) -> impl Iterator<Item = TableId> {
    stream.units.iter().flat_map(|unit| &unit.written).copied().chain(stream.delta())
}

/// Groups the streams, and gives for each table that they change the group that does.
pub fn separate(streams: Vec<Stream>) -> (Vec<Vec<Stream>>, FxHashMap<TableId, u32>) {
    let mut changers = FxHashMap::default();
    for (stream, number) in streams.iter().zip(0..) {
        changers.extend(changed(stream).map(|table| (table, number)));
    }
    for link in streams.iter().flat_map(|stream| &stream.units).flat_map(|unit| unit.links()) {
        changers.extend(changers.get(&link.of).map(|&changer| (link.own, changer)));
    }
    let mut joined = UnionFind::new(streams.len());
    for (stream, number) in streams.iter().zip(0..) {
        let used = stream.units.iter().flat_map(|unit| unit.used.iter().flatten());
        used.filter_map(|&table| changers.get(&TableId(table))).for_each(|&changer| _ = joined.union(number, changer));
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
    changers.values_mut().for_each(|changer| *changer = numbers[labels[*changer as usize] as usize]);
    (groups, changers)
}
