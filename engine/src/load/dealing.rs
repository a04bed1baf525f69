//! Some files can be read only from their start. Rank 0 reads those, and *deals* their facts to the ranks in turn, a piece at
//! a time.

use slog_frontend::batch::{Batch, Outlet};
use slog_rt::net::exchange::{Vote, decode, encode};

use crate::failure::Outcome;
use crate::network::Network;

/// Another piece may follow.
const MORE: Vote = 1;
/// The file has proved faulty, and no piece is to be kept.
const SPOILT: Vote = 2;

/// For rank 0. `read` returns what its outlet has not taken, and `note` is shown every piece in order. Returns this rank's.
pub fn deal<E>(
    network: &mut Network,
    rows_per_piece: usize,
    read: impl FnOnce(&mut Outlet) -> Result<Batch, E>,
    mut note: impl FnMut(&Batch),
) -> Outcome<Result<Vec<Batch>, E>> {
    network.is_one_way = false;
    let (ranks, mut own, mut outcome) = (network.size(), Vec::new(), Ok(()));
    let mut turns = (0..ranks).cycle();
    let mut take = |piece: Batch| {
        note(&piece);
        match turns.next() {
            _ if outcome.is_err() => {}
            Some(rank @ 1..) if piece.is_shareable() => {
                let mut parcels = vec![Vec::new(); ranks];
                parcels[rank] = encode(&piece);
                outcome = network.all_to_all(parcels, MORE).map(drop);
            }
            _ => own.push(piece),
        }
    };
    let read = read(&mut Outlet::new(rows_per_piece, &mut take)).map(take);
    outcome?;
    network.all_to_all(vec![Vec::new(); ranks], if read.is_ok() { 0 } else { SPOILT })?;
    Ok(read.map(|()| own))
}

/// For the other ranks.
pub fn receive(network: &mut Network) -> Outcome<Vec<Batch>> {
    network.is_one_way = false;
    let (ranks, mut pieces) = (network.size(), Vec::new());
    loop {
        match network.all_to_all(vec![Vec::new(); ranks], 0)? {
            (parcels, MORE) => pieces.extend((!parcels[0].is_empty()).then(|| decode(&parcels[0]))),
            (_, SPOILT) => return Ok(Vec::new()),
            _ => return Ok(pieces),
        }
    }
}
