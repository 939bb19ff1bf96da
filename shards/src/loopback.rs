//! Which user is at the other end of a connection on loopback.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::os::fd::OwnedFd;

use netlink_packet_core::{NLM_F_REQUEST, NetlinkMessage, NetlinkPayload};
use netlink_packet_sock_diag::SockDiagMessage;
use netlink_packet_sock_diag::constants::{AF_INET, AF_INET6, IPPROTO_TCP, TCP_ESTABLISHED};
use netlink_packet_sock_diag::inet::{ExtensionFlags, InetRequest, SocketId, StateFlags};
use node::shard::{Endpoints, User};
use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, netlink};
use rustix::process::{Uid, geteuid};

const LOOPBACK_INTERFACE: u32 = 1;
const NO_COOKIE: [u8; 8] = [0xff; 8];

/// A line to the kernel's sock_diag, which answers before the question's system call returns.
pub struct SocketOwners(OwnedFd);

impl SocketOwners {
    /// Tries it on a connection of its own, which also has the kernel load the modules.
    pub fn open() -> io::Result<Self> {
        let (flags, protocol) = (SocketFlags::CLOEXEC, Some(netlink::SOCK_DIAG));
        let owners =
            Self(net::socket_with(AddressFamily::NETLINK, SocketType::DGRAM, flags, protocol)?);
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let trial = TcpStream::connect(listener.local_addr()?)?;
        owners.find(trial.local_addr()?, trial.peer_addr()?)?;
        Ok(owners)
    }

    /// Who is at the far end of a connection that was accepted.
    pub fn user_of(&self, ends: &Endpoints) -> User {
        match ends.is_loopback().then(|| self.find(ends.peer, ends.local)) {
            Some(Ok(user)) if user.is_root() || user == geteuid() => User::Trusted,
            Some(Ok(user)) => User::Other(user.as_raw()),
            _ => User::Unknown,
        }
    }

    /// The user who made the socket that is connected from `from` to `to`. For the kernel's
    /// initiators that is root.
    fn find(&self, from: SocketAddr, to: SocketAddr) -> io::Result<Uid> {
        let mut request = NetlinkMessage::from(SockDiagMessage::InetRequest(InetRequest {
            family: if from.is_ipv4() { AF_INET } else { AF_INET6 },
            protocol: IPPROTO_TCP,
            extensions: ExtensionFlags::empty(),
            states: StateFlags::ESTABLISHED,
            socket_id: SocketId {
                source_port: from.port(),
                destination_port: to.port(),
                source_address: from.ip(),
                destination_address: to.ip(),
                interface_id: LOOPBACK_INTERFACE,
                cookie: NO_COOKIE,
            },
        }));
        request.header.flags = NLM_F_REQUEST;
        request.finalize();
        let mut bytes = [0; 4096];
        request.serialize(&mut bytes[..request.buffer_len()]);
        net::send(&self.0, &bytes[..request.buffer_len()], SendFlags::DONTWAIT)?;
        let (len, _) = net::recv(&self.0, &mut bytes, RecvFlags::DONTWAIT)?;
        match NetlinkMessage::deserialize(&bytes[..len]).map_err(io::Error::other)?.payload {
            // The kernel says that a closed socket is root's, and offers a listener for an absent one.
            NetlinkPayload::InnerMessage(SockDiagMessage::InetResponse(found))
                if found.header.state == TCP_ESTABLISHED && found.header.inode != 0 =>
            {
                Ok(Uid::from_raw(found.header.uid))
            }
            NetlinkPayload::Error(error) => Err(error.to_io()),
            _ => Err(io::ErrorKind::NotConnected.into()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_open_connection_has_an_owner() -> io::Result<()> {
        let (owners, listener) = (SocketOwners::open()?, TcpListener::bind("127.0.0.1:0")?);
        let (to, host) = (listener.local_addr()?, TcpStream::connect(listener.local_addr()?)?);
        let (_accepted, from) = listener.accept()?;
        assert_eq!(owners.find(from, to)?, geteuid());
        assert!(owners.find(to, (Ipv4Addr::LOCALHOST, 1).into()).is_err(), "that is the listener");
        drop(host);
        assert!(owners.find(from, to).is_err());
        Ok(())
    }
}
