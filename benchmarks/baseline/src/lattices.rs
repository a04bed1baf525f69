//! Shortest paths and connected components, with Ascent's lattices and by hand. Each prints a total of its values.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use ascent::{ascent_run, Dual};

use crate::Facts;

pub fn shortest(facts: &Facts) {
    let db = ascent_run! {
        relation road(u32, u32, u32) = facts.roads();
        lattice dist(u32, Dual<u32>);
        dist(0, Dual(0));
        dist(y, Dual(d + w)) <-- dist(x, ?Dual(d)), road(x, y, w);
    };
    println!("(total {})", db.dist.iter().map(|(_, Dual(d))| u64::from(*d)).sum::<u64>());
    std::mem::forget(db);
}

pub fn components(facts: &Facts) {
    let db = ascent_run! {
        relation road(u32, u32, u32) = facts.roads();
        lattice label(u32, Dual<u32>);
        label(x, Dual(*x)) <-- road(x, _, _);
        label(y, *l) <-- label(x, l), road(x, y, _);
    };
    println!("(total {})", db.label.iter().map(|(_, Dual(l))| u64::from(*l)).sum::<u64>());
    std::mem::forget(db);
}

/// With a binary heap, on arrays of edges by their start.
pub fn dijkstra(facts: &Facts) {
    let roads = facts.roads();
    let nodes = roads.iter().map(|&(from, to, _)| from.max(to) as usize + 1).max().unwrap_or(1);
    let (mut starts, mut edges) = (vec![0; nodes + 1], vec![(0, 0); roads.len()]);
    roads.iter().for_each(|road| starts[road.0 as usize] += 1);
    (0..nodes).for_each(|node| starts[node + 1] += starts[node]);
    for &(from, to, length) in &roads {
        starts[from as usize] -= 1;
        edges[starts[from as usize]] = (to, length);
    }
    let (mut dist, mut heap) = (vec![u32::MAX; nodes], BinaryHeap::from([Reverse((0, 0))]));
    dist[0] = 0;
    while let Some(Reverse((d, node))) = heap.pop() {
        let own = if d == dist[node as usize] { starts[node as usize]..starts[node as usize + 1] } else { 0..0 };
        for &(to, length) in &edges[own] {
            if d + length < dist[to as usize] {
                dist[to as usize] = d + length;
                heap.push(Reverse((d + length, to)));
            }
        }
    }
    println!("(total {})", dist.iter().filter(|&&d| d != u32::MAX).map(|&d| u64::from(d)).sum::<u64>());
}
