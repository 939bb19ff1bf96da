//! What a queue needs of the fabric that carries it.

use block::{Buf, BufMut, SendQueue};
use vdisk::frontend::{AttachRequest, Dispatch};

use crate::close_reason::CloseReason;
use crate::command::{Cqe, Sqe};
use crate::connect::Connect;
use crate::namespace::Namespace;
use crate::queue::Queue;

pub(crate) type Reason<T> = CloseReason<<T as Transport>::Error>;

/// A command for the subsystem to carry out, and its data.
pub(crate) type Control = (Sqe, Option<BufMut>);

/// One queue pair's connection.
pub(crate) trait Transport: Sized + 'static {
    /// A breach of the transport's own protocol.
    type Error: std::error::Error + Copy + 'static;

    /// Its type in the discovery log.
    const TRTYPE: u8;

    /// Takes over from the transport's own handshake.
    fn open(request: Box<dyn AttachRequest>) -> (Connect, Self);

    /// Hands the queue commands and their data, until `input` is used up, there is no room, or a
    /// command for the subsystem is whole.
    fn read(
        input: &mut &[u8],
        queue: &mut Queue<Self>,
        namespace: Option<&Namespace>,
        dispatch: &mut Dispatch,
    ) -> Result<Option<Control>, Reason<Self>>;

    /// Fetches all of a command's data, which is to come back under `key`.
    fn request_data(&self, out: &mut SendQueue, cid: u16, key: usize, len: usize);

    /// Sends all of a command's data. If that `completes` it, no completion follows.
    fn send_data(&self, out: &mut SendQueue, cid: u16, data: &[Buf], len: usize, completes: bool);

    fn send_completion(&self, out: &mut SendQueue, cqe: &Cqe);

    /// Tells the host why the connection is about to close.
    fn send_termination(&self, out: &mut SendQueue, error: Self::Error);
}
