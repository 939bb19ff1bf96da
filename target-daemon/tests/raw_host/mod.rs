//! A host that sends whatever it is told to, on blocking sockets.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::{Result, ensure};
use testkit::host::Endpoint;

/// Reached only by a test that fails.
pub const TIMEOUT: Duration = Duration::from_secs(60);
const FABRICS: u32 = 0x7f;

pub fn socket(address: SocketAddr) -> io::Result<TcpStream> {
    let socket = TcpStream::connect(address)?;
    socket.set_read_timeout(Some(TIMEOUT))?;
    Ok(socket)
}

/// A socket that has exchanged ICReq and ICResp, without digests.
pub fn greeted(address: SocketAddr) -> io::Result<TcpStream> {
    let (mut socket, mut pdu) = (socket(address)?, [0; 128]);
    (pdu[2], pdu[4]) = (128, 128);
    socket.write_all(&pdu)?;
    socket.read_exact(&mut pdu)?;
    Ok(socket)
}

/// All that arrives until the target closes or resets the connection.
pub fn rest_of(mut socket: &TcpStream) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    match socket.read_to_end(&mut bytes) {
        Err(error) if error.kind() != io::ErrorKind::ConnectionReset => Err(error),
        _ => Ok(bytes),
    }
}

/// A command capsule from pairs of index and command dword, with `data` in it.
fn capsule(dwords: &[(usize, u32)], data: &[u8]) -> Vec<u8> {
    let (mut sqe, has_data) = ([0; 16], !data.is_empty());
    (sqe[8], sqe[9]) = (data.len() as u32, if has_data { 0x01 << 24 } else { 0x5a << 24 });
    dwords.iter().for_each(|&(index, value)| sqe[index] = value);
    sqe[0] |= 0x40 << 8;
    let header = [4, 0, 72, if has_data { 72 } else { 0 }];
    let length = (72 + data.len() as u32).to_le_bytes();
    [&header, &length, sqe.map(u32::to_le_bytes).as_flattened(), data].concat()
}

pub fn read_from_start(cid: u32, bytes: u32) -> Vec<u8> {
    capsule(&[(0, cid << 16 | 0x02), (1, 1), (8, bytes), (12, bytes / 512 - 1)], &[])
}

pub fn write_at_start(cid: u32, data: &[u8]) -> Vec<u8> {
    capsule(&[(0, cid << 16 | 0x01), (1, 1), (12, data.len() as u32 / 512 - 1)], data)
}

/// A write whose data is to follow an R2T.
pub fn announce_write(cid: u32, bytes: u32) -> Vec<u8> {
    capsule(&[(0, cid << 16 | 0x01), (1, 1), (8, bytes), (12, bytes / 512 - 1)], &[])
}

fn connect(endpoint: &Endpoint, queue_id: u32, controller_id: u16) -> Vec<u8> {
    let mut data = [0; 1024];
    data[16..18].copy_from_slice(&controller_id.to_le_bytes());
    data[256..][..endpoint.nqn.len()].copy_from_slice(endpoint.nqn.as_bytes());
    data[512..][..7].copy_from_slice(b"nqn.raw");
    capsule(&[(0, FABRICS), (1, 0x01), (10, queue_id << 16), (11, 31)], &data)
}

/// Reads a successful response, and returns the low half of its first dword.
fn response(mut socket: &TcpStream) -> Result<u16> {
    let mut pdu = [0; 24];
    socket.read_exact(&mut pdu)?;
    ensure!(pdu[0] == 5 && pdu[22..] == [0, 0], "not a successful response: {pdu:x?}");
    Ok(u16::from_le_bytes([pdu[8], pdu[9]]))
}

/// Sets CC.EN, with the usual entry sizes.
fn enable() -> Vec<u8> {
    capsule(&[(0, FABRICS), (11, 0x14), (12, 1 | 6 << 16 | 4 << 20)], &[])
}

/// An I/O queue, and the admin queue that keeps it alive.
pub fn attach(endpoint: &Endpoint) -> Result<(TcpStream, TcpStream)> {
    let (mut admin, mut queue) = (greeted(endpoint.address)?, greeted(endpoint.address)?);
    // Sent together, so that the second command has to move between shards with its connection.
    admin.write_all(&[connect(endpoint, 0, 0xffff), enable()].concat())?;
    let controller_id = response(&admin)?;
    response(&admin)?;
    queue.write_all(&connect(endpoint, 1, controller_id))?;
    response(&queue)?;
    Ok((queue, admin))
}
