//! What a protocol asks of the owner of its sockets.

/// Names a connection within its subsystem or target. Calls with a past one's id do nothing.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct ConnectionId {
    /// A small number, for indexing a table. It is reused only after `handle_disconnect`.
    pub index: usize,
    pub generation: u64,
}

/// Something to do on a connection's socket. `Reason` is the protocol's reason for closing one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Event<Reason> {
    /// There are bytes to send: call `swap_output`, now or when the send in flight has finished.
    /// It is not repeated before that call.
    Output,
    /// Back-pressure has eased: offer the input that was not consumed.
    Resume,
    /// Send until `swap_output` has no more, then close the socket and call `handle_disconnect`.
    Close(Reason),
    /// The host did not take its last bytes in time: close the socket now, and call
    /// `handle_disconnect`.
    Abandon,
}

impl<Reason> Event<Reason> {
    pub fn map<T>(self, convert: impl FnOnce(Reason) -> T) -> Event<T> {
        match self {
            Self::Output => Event::Output,
            Self::Resume => Event::Resume,
            Self::Close(reason) => Event::Close(convert(reason)),
            Self::Abandon => Event::Abandon,
        }
    }
}
