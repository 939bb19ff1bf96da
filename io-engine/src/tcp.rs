//! The options of a TCP socket that rustix lacks.

use std::io;
use std::net::TcpStream;
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::Duration;

/// Otherwise the kernel keeps megabytes for each peer that does not read, and charges them to us.
const MAX_UNSENT_BYTES: libc::c_int = 256 << 10;

/// How long it is since a socket last carried data, each way.
pub struct Idleness {
    pub sending: Duration,
    pub receiving: Duration,
}

impl Idleness {
    pub fn of(socket: &TcpStream) -> io::Result<Self> {
        // SAFETY: the structure is all integers, for which zero is valid.
        let mut info: libc::tcp_info = unsafe { std::mem::zeroed() };
        let (place, mut len) = ((&raw mut info).cast(), size_of_val(&info) as libc::socklen_t);
        // SAFETY: the kernel writes at most `len` bytes at `place`, which is `info`.
        check(unsafe {
            libc::getsockopt(socket.as_raw_fd(), libc::IPPROTO_TCP, libc::TCP_INFO, place, &mut len)
        })?;
        Ok(Self {
            sending: Duration::from_millis(info.tcpi_last_data_sent.into()),
            receiving: Duration::from_millis(info.tcpi_last_data_recv.into()),
        })
    }
}

/// Data that is on its way does not count, so a long path stays as fast as it was.
pub(crate) fn limit_unsent_bytes(socket: &OwnedFd) -> io::Result<()> {
    let bytes = MAX_UNSENT_BYTES;
    let (place, len) = ((&raw const bytes).cast(), size_of_val(&bytes) as libc::socklen_t);
    // SAFETY: the kernel reads `len` bytes at `place`, which is `bytes`.
    check(unsafe {
        libc::setsockopt(socket.as_raw_fd(), libc::IPPROTO_TCP, libc::TCP_NOTSENT_LOWAT, place, len)
    })
}

fn check(code: libc::c_int) -> io::Result<()> {
    if code == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
