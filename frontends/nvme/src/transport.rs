//! What a queue needs of the fabric that carries it.
//!
//! In the other direction, a transport hands each command and its data to the queue's
//! `begin_command`, `receive_data` and `end_data`, from within the subsystem's `receive`.

use block::Buf;

use crate::command::Cqe;

/// One queue pair's connection.
pub trait Transport: 'static {
    /// A breach of the transport's own protocol.
    type Error: std::error::Error + Copy + 'static;

    /// Its type in the discovery log.
    const TRTYPE: u8;

    /// Fetches all of a command's data, which is to come back under `key`.
    fn request_data(&mut self, cid: u16, key: usize, len: usize);

    /// Sends all of a command's data. If that `completes` it, no completion follows.
    fn send_data(&mut self, cid: u16, pieces: &[Buf], len: usize, completes: bool);

    fn send_completion(&mut self, cqe: &Cqe);

    /// Tells the host why the connection is about to close.
    fn send_termination(&mut self, error: Self::Error);

    /// The memory that its output holds.
    fn unsent_bytes(&self) -> usize;

    /// Whether the host must take some output before it may start a command.
    fn is_full(&self) -> bool;

    /// Whether there is output that has not been announced yet. It counts as announced from now.
    fn announce_output(&mut self) -> bool;

    fn drop_output(&mut self);
}
