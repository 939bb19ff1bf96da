//! Listening sockets.

use std::io;
use std::net::{Ipv6Addr, SocketAddr, TcpListener};

use rustix::net::{self, AddressFamily, SocketFlags, SocketType, sockopt};

use crate::predecessor::{PREDECESSOR_WAIT, outwait};
use crate::tcp::limit_unsent_bytes;

/// Room for many hosts that reconnect all their queues at once.
const BACKLOG: i32 = 4096;

/// Listens on `address`, giving a process that has just died a few seconds to let go of it.
pub fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    listen_beside(address, &[])
}

/// `[::]` takes IPv4 as well, unless one of `others` is there for that.
pub fn is_ipv6_only(address: SocketAddr, others: &[SocketAddr]) -> bool {
    let takes_ipv4 = |other: &SocketAddr| other.is_ipv4() && other.port() == address.port();
    address.ip() == Ipv6Addr::UNSPECIFIED && others.iter().any(takes_ipv4)
}

/// As [`listen`], for one of several addresses of a service.
pub fn listen_beside(address: SocketAddr, others: &[SocketAddr]) -> io::Result<TcpListener> {
    outwait(PREDECESSOR_WAIT, io::ErrorKind::AddrInUse, || {
        let family = if address.is_ipv4() { AddressFamily::INET } else { AddressFamily::INET6 };
        let socket = net::socket_with(family, SocketType::STREAM, SocketFlags::CLOEXEC, None)?;
        sockopt::set_socket_reuseaddr(&socket, true)?;
        // Accepted sockets inherit these. Keep-alive frees what a vanished host leaves behind.
        sockopt::set_tcp_nodelay(&socket, true)?;
        sockopt::set_socket_keepalive(&socket, true)?;
        limit_unsent_bytes(&socket)?;
        if is_ipv6_only(address, others) {
            sockopt::set_ipv6_v6only(&socket, true)?;
        }
        net::bind(&socket, &address)?;
        net::listen(&socket, BACKLOG)?;
        Ok(socket.into())
    })
}
