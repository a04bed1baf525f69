//! Finds the built-ins and aggregates that have met values, and only ones of the wrong type.

use std::collections::{BTreeMap, BTreeSet};

use slog_frontend::source::Span;
use slog_kernels::Site;
use slog_rt::word::{Tagged, key_in};

use crate::database::Database;
use crate::export::terms_of;
use crate::failure::Outcome;
use crate::network::Network;

/// By clause. It lasts as long as its database, since a later run meets only what is new.
#[derive(Default)]
pub struct Misfits {
    /// Those that have met a value of the right type, on this rank.
    fitted: BTreeSet<Span>,
    unshown: BTreeMap<Span, Tagged>,
    /// On the leader: one value for each, as text.
    pub shown: BTreeMap<Span, String>,
}

impl Misfits {
    pub fn note(&mut self, clause: Span, site: Site) {
        self.fitted.extend((site.has_fitted != 0).then_some(clause));
        self.unshown.extend(site.misfit().map(|value| (clause, value)));
    }

    /// Brings together what all ranks have noted.
    pub fn settle(&mut self, database: &mut Database, network: &mut Network) -> Outcome {
        let own = (std::mem::take(&mut self.fitted), std::mem::take(&mut self.unshown));
        let mut found = BTreeMap::new();
        for (fitted, unshown) in network.gather(own)? {
            self.fitted.extend(fitted);
            found.extend(unshown);
        }
        found.retain(|clause, _| !self.fitted.contains(clause));
        self.shown.retain(|clause, _| !self.fitted.contains(clause));
        let keys = Vec::from_iter(found.values().filter_map(|&value| key_in(value)));
        network.fetch_all(&mut database.store, &keys)?;
        for (clause, value) in found {
            let show = |key| {
                let (terms, values) = terms_of(database, &[key]);
                terms.abridge(values[0])
            };
            self.shown.insert(clause, key_in(value).map_or_else(|| (value >> 1).to_string(), show));
        }
        Ok(())
    }

    /// Forgets the clauses that are gone, whose places may be taken by others.
    pub fn keep_only(&mut self, sites: &[(Span, &str)]) {
        let is_site = |clause: &Span| sites.binary_search_by_key(clause, |site| site.0).is_ok();
        self.fitted.retain(is_site);
        self.shown.retain(|clause, _| is_site(clause));
        self.unshown.clear();
    }
}
