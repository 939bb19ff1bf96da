//! Requests on sockets. Shutting a socket down completes all that it has outstanding.

use std::net::{TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::ptr;
use std::sync::Arc;

use block::{BufMut, SendQueue};
use io_uring::types::Fd;
use io_uring::{opcode, squeue};

use super::Vectors;

/// One send stops after about this much. The kernel copies it in this thread, and meanwhile no new
/// request reaches the disks.
const SEND_BYTES: usize = 1 << 20;

/// `AwaitInput` is a receive that has no buffer until there is input, and then waits its turn.
pub(super) enum Action {
    Accept(Arc<TcpListener>),
    Receive { socket: Arc<TcpStream>, buffer: BufMut, start: usize },
    AwaitInput { socket: Arc<TcpStream>, len: usize },
    Send { socket: Arc<TcpStream>, queue: SendQueue, vectors: Vectors },
    WatchHangUp(Arc<TcpStream>),
}

impl Action {
    pub fn entry(&mut self) -> squeue::Entry {
        match self {
            Self::Accept(listener) => {
                opcode::Accept::new(Fd(listener.as_raw_fd()), ptr::null_mut(), ptr::null_mut())
                    .flags(libc::SOCK_CLOEXEC)
                    .build()
            }
            Self::Receive { socket, buffer, start } => {
                let room = &mut buffer[*start..];
                opcode::Recv::new(Fd(socket.as_raw_fd()), room.as_mut_ptr(), room.len() as u32)
                    .build()
            }
            Self::AwaitInput { socket, .. } => {
                opcode::PollAdd::new(Fd(socket.as_raw_fd()), libc::POLLIN as u32).build()
            }
            Self::Send { socket, queue, vectors } => {
                let mut bytes = 0;
                let slices = queue.slices().take_while(|slice| {
                    bytes += slice.len();
                    bytes - slice.len() < SEND_BYTES
                });
                opcode::SendMsg::new(Fd(socket.as_raw_fd()), vectors.describe(slices, 0))
                    .flags(libc::MSG_NOSIGNAL as u32)
                    .build()
            }
            Self::WatchHangUp(socket) => {
                opcode::PollAdd::new(Fd(socket.as_raw_fd()), libc::POLLRDHUP as u32).build()
            }
        }
    }
}
