//! The all-to-all exchange, the only way in which ranks meet. It also carries a vote, and so the news of a failure.
//!
//! Bruck's algorithm takes ⌈log₂ P⌉ rounds for any P: in round k, every parcel whose remaining distance has bit k set
//! moves 2ᵏ ranks on. It sends few messages but forwards the data, so large parcels go directly instead.

use std::time::{Duration, Instant};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::comm::{Communicator, Message};

/// What one more message costs, as a number of words that could be forwarded instead. See `docs/cluster.md`.
const MESSAGE_COST_WORDS: usize = 128;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Algorithm {
    #[default]
    Auto,
    Bruck,
    Direct,
}

/// Flags that each rank may raise, and that all of them then see. The top one is the exchange's own.
pub type Vote = u32;
const FAILED: Vote = 1 << 31;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Cause {
    /// The program, the data or the machine.
    Fault,
    /// A limit or a signal.
    Stopped,
    /// Wider words may cure it.
    OutOfKeys,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Failure {
    pub cause: Cause,
    pub message: String,
    /// The file, start and end of the rule at fault.
    pub rule: Option<[u32; 3]>,
    /// Whether every rank has heard of it.
    #[serde(skip)]
    is_shared: bool,
}

impl Failure {
    pub fn new(cause: Cause, message: impl Into<String>) -> Self {
        Self { cause, message: message.into(), rule: None, is_shared: false }
    }

    pub fn fault(message: impl Into<String>) -> Self {
        Self::new(Cause::Fault, message)
    }

    pub fn stopped(message: impl Into<String>) -> Self {
        Self::new(Cause::Stopped, message)
    }

    pub fn in_rule(self, rule: [u32; 3]) -> Self {
        Self { rule: Some(rule), ..self }
    }
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Traffic {
    pub messages: u64,
    pub bytes: u64,
    pub waiting: Duration,
}

pub fn encode(value: &impl Serialize) -> Message {
    let bytes = postcard::to_stdvec(value).expect("messages are plain data");
    let mut words = vec![0; bytes.len().div_ceil(4).max(1)];
    bytemuck::cast_slice_mut(&mut words)[..bytes.len()].copy_from_slice(&bytes);
    words
}

pub fn decode<T: DeserializeOwned>(words: &[u32]) -> T {
    postcard::from_bytes(bytemuck::cast_slice(words)).expect("every rank runs the same build")
}

/// What every message ends with: the least marks and the vote so far, and the most that any rank is known to be sending.
struct Trailer<'a> {
    marks: &'a mut [u32],
    vote: Vote,
    load: u32,
}

impl Trailer<'_> {
    fn append_to(&self, mut message: Message) -> Message {
        message.extend(self.marks.iter().chain(&[self.marks.len() as u32, self.vote, self.load]));
        message
    }

    /// A rank that has failed sends no marks.
    fn absorb(&mut self, message: &mut Message) {
        let (rest, &[count, vote, load]) = message.split_last_chunk().expect("a trailer");
        let length = rest.len() - count as usize;
        self.marks.iter_mut().zip(&rest[length..]).for_each(|(own, &other)| *own = other.min(*own));
        (self.vote, self.load) = (self.vote | vote, self.load.max(load));
        message.truncate(length);
    }
}

pub struct Exchange {
    comm: Box<dyn Communicator>,
    pub algorithm: Algorithm,
    /// The most words that any rank sent last time. All ranks know it, so `Auto` decides alike on each.
    last_load: u32,
    pub traffic: Traffic,
    /// While rank 0 holds everything, the others have nothing to say: they only listen, and it never waits for them.
    /// All ranks must change this between the same two exchanges.
    pub is_one_way: bool,
}

impl Exchange {
    pub fn new(comm: Box<dyn Communicator>) -> Self {
        Self { comm, algorithm: Algorithm::Auto, last_load: 0, traffic: Traffic::default(), is_one_way: false }
    }

    /// As [`Communicator::duplicate`].
    pub fn duplicate(&mut self) -> Box<dyn Communicator> {
        self.comm.duplicate()
    }

    /// Whether some rank is known to have begun the next exchange.
    pub fn is_awaited(&self) -> bool {
        self.comm.has_message()
    }

    pub fn rank(&self) -> usize {
        self.comm.rank()
    }

    pub fn size(&self) -> usize {
        self.comm.size()
    }

    /// Gives `parcels[r]` to rank `r`, and returns what each rank gave this one, with all the votes.
    pub fn all_to_all(&mut self, parcels: Vec<Message>, vote: Vote) -> Result<(Vec<Message>, Vote), Failure> {
        self.all_to_all_with(parcels, vote, &mut [])
    }

    /// Also makes each of some marks the least that any rank has in its place.
    pub fn all_to_all_with(
        &mut self,
        parcels: Vec<Message>,
        vote: Vote,
        marks: &mut [u32],
    ) -> Result<(Vec<Message>, Vote), Failure> {
        let (received, vote) = self.route(parcels, vote, marks);
        if vote & FAILED == 0 { Ok((received, vote)) } else { Err(self.agree(None)) }
    }

    /// Ends whatever the other ranks are doing, at their next exchange. All of them return the same failure.
    pub fn fail(&mut self, failure: Failure) -> Failure {
        if failure.is_shared {
            return failure;
        }
        if self.route(vec![Vec::new(); self.size()], FAILED, &mut []).1 & FAILED == 0 {
            // A rank that only listens has no way to tell rank 0, and no cause to fail unless rank 0 does too.
            eprintln!("internal error on rank {}: {}", self.rank(), failure.message);
            std::process::abort();
        }
        self.agree(Some(failure))
    }

    fn agree(&mut self, own: Option<Failure>) -> Failure {
        let (received, _) = self.route(vec![own.as_ref().map(encode).unwrap_or_default(); self.size()], 0, &mut []);
        let failures = received.iter().filter(|parcel| !parcel.is_empty()).map(|parcel| decode::<Failure>(parcel));
        Failure { is_shared: true, ..failures.min_by_key(|failure| failure.cause).expect("some rank failed") }
    }

    /// Whether any rank says yes.
    pub fn any(&mut self, yes: bool) -> Result<bool, Failure> {
        Ok(self.all_to_all(vec![Vec::new(); self.size()], yes.into())?.1 != 0)
    }

    /// Every rank's value, on rank 0. The others get nothing.
    pub fn gather<T: Serialize + DeserializeOwned>(&mut self, value: T) -> Result<Vec<T>, Failure> {
        if self.size() == 1 {
            return Ok(vec![value]);
        }
        if self.is_one_way {
            return self.any(false).map(|_| Vec::from_iter((self.rank() == 0).then_some(value)));
        }
        let mut parcels = vec![Vec::new(); self.size()];
        parcels[0] = encode(&value);
        Ok(self
            .all_to_all(parcels, 0)?
            .0
            .iter()
            .filter(|parcel| !parcel.is_empty())
            .map(|parcel| decode(parcel))
            .collect())
    }

    /// Combines every rank's value on rank 0, and returns the result on all of them.
    pub fn reduce<T, R>(&mut self, value: T, combine: impl FnOnce(Vec<T>) -> R) -> Result<R, Failure>
    where
        T: Serialize + DeserializeOwned,
        R: Serialize + DeserializeOwned,
    {
        let values = self.gather(value)?;
        let result = (self.rank() == 0).then(|| combine(values));
        Ok(self.broadcast(result, false))
    }

    /// Rank 0's value, passed down a binomial tree. No rank may fail between its last exchange and this.
    pub fn broadcast<T: Serialize + DeserializeOwned>(&mut self, value: Option<T>, patient: bool) -> T {
        let (rank, size) = (self.rank(), self.size());
        if size == 1 {
            return value.expect("rank 0 has the value");
        }
        let message = match &value {
            Some(value) => encode(value),
            None => self.transfer(Vec::new(), &[rank & (rank - 1)], patient || self.is_one_way).remove(0),
        };
        let children =
            (0..rank.trailing_zeros().min(31)).rev().map(|bit| rank + (1 << bit)).filter(|&child| child < size);
        self.transfer(children.map(|child| (child, message.clone())).collect(), &[], false);
        value.unwrap_or_else(|| decode(&message))
    }

    fn transfer(&mut self, outgoing: Vec<(usize, Message)>, senders: &[usize], patient: bool) -> Vec<Message> {
        self.traffic.messages += outgoing.len() as u64;
        self.traffic.bytes += outgoing.iter().map(|(_, message)| 4 * message.len() as u64).sum::<u64>();
        let start = Instant::now();
        let received = self.comm.transfer(outgoing, senders, patient);
        self.traffic.waiting += start.elapsed();
        received
    }

    fn route(&mut self, parcels: Vec<Message>, vote: Vote, marks: &mut [u32]) -> (Vec<Message>, Vote) {
        let size = self.size();
        if size == 1 {
            return (parcels, vote);
        }
        if self.is_one_way {
            return self.announce(parcels, vote);
        }
        let load = parcels.iter().map(Vec::len).sum::<usize>();
        let mut trailer = Trailer { marks, vote, load: load.try_into().unwrap_or(u32::MAX) };
        let rounds = size.next_power_of_two().ilog2() as usize;
        // Bruck forwards the average parcel `rounds / 2` times, in place of sending it once.
        let saves_more_than_it_costs =
            2 * (size - 1 - rounds) * MESSAGE_COST_WORDS > self.last_load as usize * rounds.saturating_sub(2);
        let received = match self.algorithm {
            Algorithm::Bruck => self.bruck(parcels, &mut trailer),
            Algorithm::Auto if saves_more_than_it_costs => self.bruck(parcels, &mut trailer),
            _ => self.direct(parcels, &mut trailer),
        };
        self.last_load = trailer.load;
        (received, trailer.vote)
    }

    fn announce(&mut self, mut parcels: Vec<Message>, vote: Vote) -> (Vec<Message>, Vote) {
        let mut trailer = Trailer { marks: &mut [], vote, load: 0 };
        if self.rank() == 0 {
            let outgoing =
                (1..self.size()).map(|other| (other, trailer.append_to(std::mem::take(&mut parcels[other])))).collect();
            self.transfer(outgoing, &[], false);
        } else {
            (trailer.vote, parcels) = (0, vec![Vec::new(); self.size()]);
            parcels[0] = self.transfer(Vec::new(), &[0], true).remove(0);
            trailer.absorb(&mut parcels[0]);
        }
        (parcels, trailer.vote)
    }

    fn direct(&mut self, mut parcels: Vec<Message>, trailer: &mut Trailer) -> Vec<Message> {
        let (rank, size) = (self.rank(), self.size());
        let others: Vec<usize> = (1..size).map(|distance| (rank + distance) % size).collect();
        let outgoing =
            others.iter().map(|&other| (other, trailer.append_to(std::mem::take(&mut parcels[other])))).collect();
        for (&other, mut message) in others.iter().zip(self.transfer(outgoing, &others, false)) {
            trailer.absorb(&mut message);
            parcels[other] = message;
        }
        parcels
    }

    fn bruck(&mut self, mut parcels: Vec<Message>, trailer: &mut Trailer) -> Vec<Message> {
        let (rank, size) = (self.rank(), self.size());
        // From here on a parcel's index is the whole distance that it has to go.
        parcels.rotate_left(rank);
        for step in (0..).map(|bit| 1 << bit).take_while(|&step| step < size) {
            let mut bundle = Vec::new();
            for distance in (0..size).filter(|distance| distance & step != 0) {
                let parcel = std::mem::take(&mut parcels[distance]);
                if !parcel.is_empty() {
                    bundle.extend([distance as u32, parcel.len() as u32, (parcel.len() >> 32) as u32]);
                    bundle.extend(parcel);
                }
            }
            let outgoing = vec![((rank + step) % size, trailer.append_to(bundle))];
            let mut bundle = self.transfer(outgoing, &[(rank + size - step) % size], false).remove(0);
            trailer.absorb(&mut bundle);
            let mut rest = &bundle[..];
            while let [distance, low, high, tail @ ..] = rest {
                let (parcel, tail) = tail.split_at(*low as usize | (*high as usize) << 32);
                parcels[*distance as usize] = parcel.to_vec();
                rest = tail;
            }
        }
        // The parcel that went a distance `d` came from rank `rank - d`.
        parcels.reverse();
        parcels.rotate_right((rank + 1) % size);
        parcels
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn on_ranks<T: Send>(size: usize, work: impl Fn(Exchange) -> T + Sync) -> Vec<T> {
        crate::net::loopback::on_ranks(size, |comm| work(Exchange::new(comm)))
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 4, rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn every_parcel_and_vote_arrives(lengths in prop::collection::vec(prop_oneof![4 => Just(0usize), 3 => 1..9usize, 1 => 500..900usize], 97)) {
            let loads: [&(dyn Fn(usize, usize) -> usize + Sync); 3] =
                [&|_, _| 0, &|from, to| lengths[(from * 64 + to) % 97], &|_, to| if to == 0 { 3000 } else { 0 }];
            for size in 1..=64 {
                on_ranks(size, |mut exchange| {
                    let rank = exchange.rank();
                    for (algorithm, load) in [Algorithm::Bruck, Algorithm::Direct, Algorithm::Auto].into_iter().flat_map(|it| loads.map(|load| (it, load))) {
                        exchange.algorithm = algorithm;
                        let parcel = |from: usize, to: usize| (0..load(from, to)).map(|at| (at << 12 | from << 6 | to) as u32).collect::<Message>();
                        let before = exchange.traffic.messages;
                        let mut marks = [5 + rank as u32, 99 - rank as u32];
                        let (received, vote) = exchange.all_to_all_with((0..size).map(|to| parcel(rank, to)).collect(), 1 << (rank % 30), &mut marks).unwrap();
                        assert_eq!(marks, [5, 100 - size as u32]);
                        assert_eq!(received, (0..size).map(|from| parcel(from, rank)).collect::<Vec<_>>());
                        assert_eq!(vote, (1 << size.min(30)) - 1);
                        if algorithm == Algorithm::Bruck {
                            assert_eq!(exchange.traffic.messages - before, u64::from(size.next_power_of_two().ilog2()));
                        }
                    }
                    assert_eq!(exchange.reduce(rank, |ranks| ranks.iter().sum::<usize>()), Ok(size * (size - 1) / 2));
                });
            }
        }
    }

    #[test]
    fn one_failure_reaches_every_rank() {
        let messages = on_ranks(5, |mut exchange| match exchange.rank() {
            3 => exchange.fail(Failure::fault("disk full")).message,
            _ => exchange.all_to_all_with(vec![Vec::new(); 5], 0, &mut [1, 2]).unwrap_err().message,
        });
        assert_eq!(messages, ["disk full"; 5]);
    }
}
