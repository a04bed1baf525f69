//! Core rules to pipelines of steps, once the sizes of the data are known.
//!
//! A lookup yields a whole *set* of values for one column, and the variable stays a set for as long as it can: further
//! atoms intersect with it, and a head takes its union. Intersecting from the smallest set makes cyclic joins
//! worst-case optimal. Which atom comes next, and through which index, is found by a beam search over estimated costs.

mod access;
mod bounds;
mod calls;
mod catalog;
mod delay;
pub mod domains;
mod gather;
mod heads;
pub mod ir;
mod layout;
mod listing;
mod pipeline;
mod planned;
mod planner;
mod prune;
mod range;
mod repeats;
mod sample;
mod search;
mod select;
mod share;
mod window;

pub use catalog::{Catalog, Deal, Home, Index, Link, Stats};
pub use layout::{Layout, layouts};
pub use planned::Planned;
pub use planner::Planner;
pub use sample::Sample;
pub use search::Request;
