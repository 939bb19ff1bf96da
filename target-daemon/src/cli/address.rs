//! Addresses as the options spell them.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use api::Protocol;
use rustix::net::{self, AddressFamily, SocketType, netdevice};

/// `port` is the default. An IPv6 address may have a zone, by name or by number.
pub fn parse_address(text: &str, port: u16) -> Result<SocketAddr, String> {
    let mut literal = text.replace("localhost", &Ipv4Addr::LOCALHOST.to_string());
    if let Some((start, rest)) = literal.split_once('%').filter(|(start, _)| start.contains(':')) {
        let (zone, end) = rest.split_at(rest.find(']').unwrap_or(rest.len()));
        literal = format!("{start}%{}{end}", interface_index(zone)?);
    }
    let forms = [format!("{literal}:{port}"), format!("[{literal}]:{port}"), literal];
    let address = forms.iter().find_map(|form| form.parse().ok());
    address.ok_or(format!("'{text}' is not an address such as 127.0.0.1:{port} or [::1]:{port}"))
}

/// The same, for an address of this machine.
pub fn parse_listener(text: &str, port: u16) -> Result<SocketAddr, String> {
    match parse_address(text, port)? {
        SocketAddr::V6(it) if it.ip().is_unicast_link_local() && it.scope_id() == 0 => {
            let (ip, port) = (it.ip(), it.port());
            Err(format!("a link-local address needs its interface, as in [{ip}%eth0]:{port}"))
        }
        address => Ok(address),
    }
}

fn interface_index(zone: &str) -> Result<u32, String> {
    let look_up = || {
        let socket = net::socket(AddressFamily::UNIX, SocketType::DGRAM, None)?;
        netdevice::name_to_index(socket, zone)
    };
    let index = zone.parse().ok().or_else(|| look_up().ok());
    index.ok_or_else(|| format!("there is no interface '{zone}': `ip link` lists them"))
}

/// One `--advertise`.
#[derive(Debug, Clone, Copy)]
pub struct Advertised {
    /// `None` stands for both.
    pub protocol: Option<Protocol>,
    pub ip: IpAddr,
    /// `None` stands for the listener's.
    pub port: Option<u16>,
}

pub fn parse_advertised(text: &str) -> Result<Advertised, String> {
    let (protocol, text) = match text.split_once('=') {
        None => (None, text),
        Some(("nvme-tcp", rest)) => (Some(Protocol::NvmeTcp), rest),
        Some(("iscsi", rest)) => (Some(Protocol::Iscsi), rest),
        Some((other, _)) => return Err(format!("'{other}' is neither nvme-tcp nor iscsi")),
    };
    let is_reachable = |it: &SocketAddr| !it.ip().is_unspecified() && !it.ip().is_multicast();
    let address = parse_address(text, 0).ok().filter(is_reachable).ok_or_else(|| {
        format!("'{text}' is not an IP address that hosts could connect to, such as 192.0.2.1")
    })?;
    Ok(Advertised { protocol, ip: address.ip(), port: Some(address.port()).filter(|&it| it != 0) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_port_and_the_brackets_are_optional_and_a_zone_may_be_named() {
        for (text, meant) in [
            ("localhost", "127.0.0.1:9"),
            ("::1", "[::1]:9"),
            ("[::]", "[::]:9"),
            ("[::1]:7", "[::1]:7"),
            ("fe80::1%lo", "[fe80::1%1]:9"),
            ("[fe80::1%lo]", "[fe80::1%1]:9"),
            ("[fe80::1%5]:7", "[fe80::1%5]:7"),
        ] {
            assert_eq!(parse_listener(text, 9), Ok(meant.parse().unwrap()));
        }
        for (text, reason) in [
            ("[fe80::1%absent]:7", "no interface 'absent'"),
            ("fe80::1", "[fe80::1%eth0]:9"),
            ("10.0.0.1%lo", "is not an address"),
        ] {
            assert!(parse_listener(text, 9).unwrap_err().contains(reason), "{text}");
        }
    }
}
