//! What ranks need of a transport.

pub type Message = Vec<u32>;

pub trait Communicator: Send {
    fn rank(&self) -> usize;

    fn size(&self) -> usize;

    /// Sends each message to its rank, and waits for one message from each of `senders`. Messages between two ranks
    /// arrive in order. `patient` says that the wait may be long, and should not keep a core busy.
    fn transfer(&mut self, outgoing: Vec<(usize, Message)>, senders: &[usize], patient: bool) -> Vec<Message>;

    /// Whether a message has come that no transfer has taken. It may say no for a while after one has.
    fn has_message(&self) -> bool;

    /// Another among the same ranks, whose messages never mix with this one's, for another thread. All must call it.
    fn duplicate(&mut self) -> Box<dyn Communicator>;
}
