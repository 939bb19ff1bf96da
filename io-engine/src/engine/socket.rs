//! Requests on sockets. Shutting a socket down completes all that it has outstanding.

use std::io;
use std::net::{TcpListener, TcpStream};
use std::os::fd::{AsRawFd, FromRawFd};
use std::ptr;
use std::sync::Arc;

use block::{BufMut, SendQueue};
use io_uring::types::Fd;
use io_uring::{opcode, squeue};

use super::{Completion, Engine, Request, Vectors};

/// One send stops after about this much. The kernel copies it in this thread, and meanwhile no new
/// request reaches the disks.
const SEND_BYTES: usize = 1 << 20;
/// One wait begins receives for about this much. With more, the first bytes would have left the
/// processor's cache by the time they are parsed, checksummed and gathered.
const RECEIVE_BYTES: usize = 512 << 10;

pub(super) struct SocketRequest {
    token: u64,
    action: Action,
}

enum Action {
    Accept(Arc<TcpListener>),
    Receive {
        socket: Arc<TcpStream>,
        buffer: BufMut,
        start: usize,
    },
    /// A receive that has no buffer until there is input, and then waits its turn.
    AwaitInput {
        socket: Arc<TcpStream>,
        len: usize,
    },
    Send {
        socket: Arc<TcpStream>,
        queue: SendQueue,
        vectors: Vectors,
    },
    WatchHangUp(Arc<TcpStream>),
}

impl SocketRequest {
    pub fn entry(&mut self) -> squeue::Entry {
        match &mut self.action {
            Action::Accept(listener) => {
                opcode::Accept::new(Fd(listener.as_raw_fd()), ptr::null_mut(), ptr::null_mut())
                    .flags(libc::SOCK_CLOEXEC)
                    .build()
            }
            Action::Receive { socket, buffer, start } => {
                let room = &mut buffer[*start..];
                opcode::Recv::new(Fd(socket.as_raw_fd()), room.as_mut_ptr(), room.len() as u32)
                    .build()
            }
            Action::AwaitInput { socket, .. } => {
                opcode::PollAdd::new(Fd(socket.as_raw_fd()), libc::POLLIN as u32).build()
            }
            Action::Send { socket, queue, vectors } => {
                let mut bytes = 0;
                let slices = queue.slices().take_while(|slice| {
                    bytes += slice.len();
                    bytes - slice.len() < SEND_BYTES
                });
                opcode::SendMsg::new(Fd(socket.as_raw_fd()), vectors.describe(slices, 0))
                    .flags(libc::MSG_NOSIGNAL as u32)
                    .build()
            }
            Action::WatchHangUp(socket) => {
                opcode::PollAdd::new(Fd(socket.as_raw_fd()), libc::POLLRDHUP as u32).build()
            }
        }
    }
}

impl Engine {
    /// Accepts one connection.
    pub fn accept(&mut self, listener: &Arc<TcpListener>, token: u64) {
        self.issue_socket(token, Action::Accept(listener.clone()));
    }

    /// Receives once, into `buffer[start..]`, which must not be empty.
    pub fn receive(&mut self, socket: &Arc<TcpStream>, buffer: BufMut, start: usize, token: u64) {
        assert!(start < buffer.len(), "an empty receive would look like the end of the stream");
        self.issue_socket(token, Action::Receive { socket: socket.clone(), buffer, start });
    }

    /// Receives once, at most `len` bytes, when the socket has input and `admit_input` gets to it.
    /// The buffer is taken only then, so it is one that was in use a moment ago.
    pub fn receive_in_turn(&mut self, socket: &Arc<TcpStream>, len: usize, token: u64) {
        assert!(len > 0, "an empty receive would look like the end of the stream");
        self.issue_socket(token, Action::AwaitInput { socket: socket.clone(), len });
    }

    /// How many sockets wait for `admit_input`. A wait sleeps in spite of them.
    pub fn sockets_in_line(&self) -> usize {
        self.input_line.len()
    }

    /// Has the next wait receive from the sockets that have had input the longest.
    pub fn admit_input(&mut self, sockets: usize) {
        for _ in 0..sockets {
            let Some((token, socket, len)) = self.input_line.pop_front() else { return };
            self.receive(&socket, BufMut::new(len), 0, token);
        }
    }

    /// Sends all of `queue`. Keep to one send at a time on a socket, or their bytes may mix.
    pub fn send(&mut self, socket: &Arc<TcpStream>, queue: SendQueue, token: u64) {
        let vectors = self.spare_vectors.pop().unwrap_or_default();
        self.issue_socket(token, Action::Send { socket: socket.clone(), queue, vectors });
    }

    /// Completes when the peer closes or resets, even while bytes it sent before are still unread.
    pub fn watch_hang_up(&mut self, socket: &Arc<TcpStream>, token: u64) {
        self.issue_socket(token, Action::WatchHangUp(socket.clone()));
    }

    /// Oldest first, so that no socket is passed over.
    pub(super) fn issue_some_receives(&mut self) {
        let mut bytes = 0;
        while bytes < RECEIVE_BYTES
            && let Some(request) = self.receives.pop_front()
        {
            if let Action::Receive { buffer, start, .. } = &request.action {
                bytes += buffer.len() - start;
            }
            self.issue(Request::Socket(request));
        }
    }

    fn issue_socket(&mut self, token: u64, action: Action) {
        let request = SocketRequest { token, action };
        match request.action {
            Action::Send { .. } => self.sends.push_back(request),
            Action::Receive { .. } => self.receives.push_back(request),
            Action::Accept(_) | Action::AwaitInput { .. } | Action::WatchHangUp(_) => {
                self.issue(Request::Socket(request))
            }
        }
    }

    pub(super) fn continue_socket(
        &mut self,
        request: SocketRequest,
        code: i32,
    ) -> Option<Completion> {
        let SocketRequest { token, action } = request;
        if matches!(-code, libc::EINTR | libc::EAGAIN) {
            self.issue_socket(token, action);
            return None;
        }
        let result = usize::try_from(code).map_err(|_| io::Error::from_raw_os_error(-code));
        Some(match action {
            Action::Accept(_) => {
                // SAFETY: a successful accept returns a new descriptor that nothing else owns.
                let result = result.map(|_| unsafe { TcpStream::from_raw_fd(code) });
                Completion::Accepted { token, result }
            }
            Action::Receive { buffer, .. } => Completion::Received { token, buffer, result },
            // If the poll failed, the receive will say why.
            Action::AwaitInput { socket, len } => {
                self.input_line.push_back((token, socket, len));
                return None;
            }
            Action::Send { socket, mut queue, vectors } => {
                let result = result.map(|sent| queue.advance(sent));
                if result.is_ok() && !queue.is_empty() {
                    self.issue_socket(token, Action::Send { socket, queue, vectors });
                    return None;
                }
                self.spare_vectors.push(vectors);
                Completion::Sent { token, queue, result }
            }
            Action::WatchHangUp(_) => Completion::HungUp { token },
        })
    }
}
