//! Carries on with wide words when some rank has run out of narrow keys. All that has been derived stays, and the step
//! that failed is done again.

use slog_frontend::core::RelId;
use slog_rt::net::exchange::{Cause, Failure};
use slog_rt::word::Width;

use crate::database::Database;
use crate::failure::Outcome;
use crate::network::Network;

/// Every rank must call this, with the failure that it met or heard of. Any other than that is passed on.
pub fn widen_after(failure: Failure, database: &mut Database, network: &mut Network) -> Outcome {
    if failure.cause != Cause::OutOfKeys || database.store.width() == Width::Wide {
        return Err(failure);
    }
    let failure = network.fail(failure);
    if failure.cause != Cause::OutOfKeys {
        return Err(failure);
    }
    database.widen();
    // Ranks may have missed each other's last pages.
    network.notify(&mut database.store, 0)?;
    let relations = (0..database.accounts.len() as u32).map(RelId);
    let facts = network.sum(relations.map(|rel| database.primary(rel).facts()).collect())?;
    let accounts = database.accounts.iter_mut().zip(facts);
    accounts.filter(|(account, _)| !account.is_freed).for_each(|(account, facts)| account.facts = facts);
    Ok(())
}
