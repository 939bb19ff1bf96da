//! Whether each address can be listened on.

use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};

use api::{OrOff, Status};
use shards::SocketOwners;

use super::report::{Check, Outcome, Report, fail, pass, warn};
use crate::cli::{HTTP_PORT, ServeOptions};
use crate::daemon::startup::plan;

pub fn check(options: &ServeOptions, running: Option<&Status>, report: &mut Report) {
    report.add(Check::Loopback, check_loopback());
    let peer = Vec::from_iter(options.cluster.peer.map(OrOff::On));
    let default_http = OrOff::On((Ipv4Addr::LOCALHOST, HTTP_PORT).into());
    let http = [options.http.unwrap_or(default_http)];
    let flags = [
        ("--nvme-tcp", &options.nvme_tcp[..]),
        ("--iscsi", &options.iscsi),
        ("--peer", &peer),
        ("--http", &http),
    ];
    let held = running.map(addresses_of).unwrap_or_default();
    let mut earlier = Vec::new();
    for (flag, given) in flags {
        let addresses = plan::addresses(flag, given)
            .inspect_err(|error| report.add(Check::Port, fail(error, "keep one or the other")));
        let addresses = addresses.unwrap_or_default();
        // `serve` does without HTTP that it was not asked for.
        let is_optional = flag == "--http" && options.http.is_none();
        let refusal = |finding: String, fix: String| {
            if is_optional { warn(finding, fix) } else { fail(finding, fix) }
        };
        for &address in &addresses {
            let subject = format!("{flag} {address}");
            let clashes = |other: &SocketAddr| overlap(address, *other);
            let is_ipv6_only = io_engine::is_ipv6_only(address, &addresses);
            let is_repeated = earlier.iter().any(|&(other, is_other_ipv6_only)| {
                let are_apart = (is_ipv6_only || is_other_ipv6_only)
                    && address.is_ipv4() != SocketAddr::is_ipv4(&other);
                clashes(&other) && !are_apart
            });
            earlier.push((address, is_ipv6_only));
            let outcome = match try_listening(address, flag == "--peer") {
                _ if is_repeated => {
                    refusal(format!("{subject} is given twice"), "give each its own port".into())
                }
                Ok(()) => pass(format!("{subject} is free")),
                Err(error) if error.kind() == ErrorKind::AddrInUse && held.iter().any(clashes) => {
                    pass(format!("{subject} is held by the running daemon"))
                }
                Err(error) => refusal(format!("{subject}: {error}"), fix(&error, address)),
            };
            report.add(Check::Port, outcome);
        }
    }
}

fn check_loopback() -> Outcome {
    match SocketOwners::open() {
        Ok(_) => pass("the kernel tells which user a local host is"),
        Err(error) => warn(
            format!(
                "every local host needs `sidestep vdisk allow`, since its user cannot be looked up: {error}"
            ),
            "load the module tcp_diag, and let the daemon use AF_NETLINK and 127.0.0.1",
        ),
    }
}

fn addresses_of(status: &Status) -> Vec<SocketAddr> {
    let own =
        status.cluster.iter().flat_map(|it| it.nodes.iter().find(|node| node.name == it.node));
    let served = status.nvme_tcp.iter().chain(&status.iscsi).chain(&status.http);
    served.copied().chain(own.map(|node| node.peer)).collect()
}

fn overlap(a: SocketAddr, b: SocketAddr) -> bool {
    // The IPv6 wildcard takes IPv4 as well.
    let covers =
        |a: SocketAddr, b: SocketAddr| a.ip().is_unspecified() && (a.is_ipv6() || b.is_ipv4());
    a.port() == b.port() && a.port() != 0 && (a.ip() == b.ip() || covers(a, b) || covers(b, a))
}

fn try_listening(address: SocketAddr, with_udp: bool) -> io::Result<()> {
    let listener = TcpListener::bind(address)?;
    if with_udp {
        UdpSocket::bind(listener.local_addr()?)?;
    }
    Ok(())
}

fn fix(error: &io::Error, address: SocketAddr) -> String {
    match error.kind() {
        ErrorKind::AddrInUse => {
            format!("stop what `ss -lntup sport = :{}` shows, or give another port", address.port())
        }
        ErrorKind::PermissionDenied => {
            "give a port from 1024 up, or grant CAP_NET_BIND_SERVICE".into()
        }
        _ => "give an address that `ip address` lists".into(),
    }
}
