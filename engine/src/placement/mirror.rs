//! Keeps *mirrors* of nested relations that live on rank 0. A nested fact never changes, so any rank may hold a copy, and
//! go from its key to its fields or back with no message. A kernel that needs a new one asks for it, and waits until
//! rank 0 answers.

use slog_rt::stage::Request;
use slog_rt::store::Store;
use slog_rt::table::TableId;
use slog_rt::word::Limb;

use crate::failure::{Outcome, out_of_keys};
use crate::network::Network;

/// Whether this is rank 0, and has facts that the mirrors of these tables lack.
pub fn is_behind(store: &Store, tables: &[TableId]) -> bool {
    store.values.rank == 0 && tables.iter().any(|&id| store.table(id).unmirrored().next().is_some())
}

/// Has rank 0 intern what all have asked for, and brings the mirrors up to date. It counts new facts in `accounts`.
pub fn refresh(
    store: &mut Store,
    network: &mut Network,
    tables: &[TableId],
    requests: Vec<Request>,
    accounts: &mut [u64],
) -> Outcome {
    let mut has_keys = true;
    let mut requests = Vec::from_iter(network.gather(requests)?.into_iter().flatten());
    // Facts that are alike tend to be in the same sets, which pack well if their keys are neighbours.
    requests.sort_unstable_by(|a, b| (a.table, &a.fields).cmp(&(b.table, &b.fields)));
    for Request { table, account, fields } in requests {
        let before = store.table(table).facts();
        has_keys &= store.intern(table, &fields).is_some();
        accounts[account] += store.table(table).facts() - before;
    }
    let news = network.is_leader().then(|| {
        let news = tables.iter().filter(|_| has_keys).map(|&id| (id, store.table_mut(id).take_unmirrored()));
        (has_keys, Vec::<(TableId, Vec<Limb>)>::from_iter(news.filter(|(_, records)| !records.is_empty())))
    });
    let (has_keys, news) = network.broadcast(news, false);
    for (table, records) in news.iter().filter(|_| !network.is_leader()) {
        store.extend_mirror(*table, records);
    }
    if has_keys { Ok(()) } else { Err(out_of_keys()) }
}
