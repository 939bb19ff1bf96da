//! Where an NVMe namespace is, in SPDK's notation.

use std::collections::HashMap;
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use getset::CopyGetters;

const KEYS: [&str; 7] = ["trtype", "adrfam", "traddr", "trsvcid", "subnqn", "hostnqn", "ns"];
const DEFAULT_PORT: u16 = 4420;
const MAX_NQN_BYTES: usize = 223;
const DISCOVERY_NQN: &str = "nqn.2014-08.org.nvmexpress.discovery";

/// `KEY:VALUE` pairs with spaces between them, or a PCI address alone. It prints in one spelling.
#[derive(Debug, Clone, PartialEq, Eq, CopyGetters)]
pub struct TransportId {
    route: Route,
    #[getset(get_copy = "pub")]
    namespace: u32,
}

#[derive(Debug, Clone, PartialEq, Eq)]
enum Route {
    Pcie { address: String },
    Tcp { address: SocketAddr, subsystem_nqn: String, host_nqn: Option<String> },
}

impl TransportId {
    /// What comes before a transport id where it names a disk.
    pub const PREFIX: &str = "spdk:";

    pub fn disk_name(&self) -> String {
        format!("{}{self}", Self::PREFIX)
    }

    pub(crate) fn is_pcie(&self) -> bool {
        self.pci_address().is_some()
    }

    pub(crate) fn pci_address(&self) -> Option<&str> {
        if let Route::Pcie { address } = &self.route { Some(address) } else { None }
    }

    pub(crate) fn host_nqn(&self) -> Option<&str> {
        if let Route::Tcp { host_nqn, .. } = &self.route { host_nqn.as_deref() } else { None }
    }

    /// The same for two ids that cannot both be disks. A PCIe drive's namespaces fail together, so
    /// it makes one disk.
    pub fn place(&self) -> String {
        match &self.route {
            Route::Pcie { address } => address.clone(),
            Route::Tcp { address, subsystem_nqn, .. } => {
                format!("{address} {subsystem_nqn} {}", self.namespace)
            }
        }
    }
}

impl fmt::Display for TransportId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.route {
            Route::Pcie { address } => write!(f, "trtype:PCIe traddr:{address}")?,
            Route::Tcp { address, subsystem_nqn, .. } => {
                let (family, ip, port) = (family(address.ip()), address.ip(), address.port());
                write!(f, "trtype:TCP adrfam:{family} traddr:{ip} trsvcid:{port} ")?;
                write!(f, "subnqn:{subsystem_nqn}")?;
            }
        }
        if let Some(host_nqn) = self.host_nqn() {
            write!(f, " hostnqn:{host_nqn}")?;
        }
        if self.namespace == 1 { Ok(()) } else { write!(f, " ns:{}", self.namespace) }
    }
}

impl FromStr for TransportId {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if let Ok(address) = parse_pci_address(text.trim()) {
            return Ok(Self { route: Route::Pcie { address }, namespace: 1 });
        }
        let mut fields = Fields::split(text)?;
        let namespace = match fields.0.remove("ns").map_or(Ok(1), str::parse) {
            Ok(number @ 1..=0xffff_fffe) => number,
            _ => return Err("ns must be a namespace's number, from 1".into()),
        };
        let route = match &*fields.require("trtype")?.to_ascii_lowercase() {
            "pcie" => Route::Pcie { address: parse_pci_address(fields.require("traddr")?)? },
            "tcp" => fields.tcp_route()?,
            other => return Err(format!("trtype can be PCIe or TCP, not '{other}'")),
        };
        match fields.0.keys().min() {
            Some(key) => Err(format!("{key} is for TCP, not PCIe")),
            None => Ok(Self { route, namespace }),
        }
    }
}

struct Fields<'a>(HashMap<&'static str, &'a str>);

impl<'a> Fields<'a> {
    fn split(text: &'a str) -> Result<Self, String> {
        let mut fields = HashMap::new();
        for word in text.split_whitespace() {
            let (key, value) = word.split_once([':', '=']).unwrap_or_default();
            let Some(key) = KEYS.into_iter().find(|known| known.eq_ignore_ascii_case(key)) else {
                let keys = KEYS.join(", ");
                return Err(format!("'{word}' is no PCI address, nor KEY:VALUE for one of {keys}"));
            };
            if fields.insert(key, value).is_some() {
                return Err(format!("{key} is given twice"));
            }
        }
        Ok(Self(fields))
    }

    fn require(&mut self, key: &str) -> Result<&'a str, String> {
        let missing = || format!("the transport id has no {key} (quote one that has spaces)");
        self.0.remove(key).ok_or_else(missing)
    }

    fn tcp_route(&mut self) -> Result<Route, String> {
        let ip = self.require("traddr")?;
        let ip: IpAddr = ip.parse().map_err(|_| format!("'{ip}' is not an IP address"))?;
        if self.0.remove("adrfam").is_some_and(|given| !given.eq_ignore_ascii_case(family(ip))) {
            return Err(format!("adrfam must be {} for {ip}", family(ip)));
        }
        let Ok(port @ 1..) = self.0.remove("trsvcid").map_or(Ok(DEFAULT_PORT), str::parse) else {
            return Err("trsvcid must be a port, from 1 to 65535".into());
        };
        let subsystem_nqn = parse_nqn(self.require("subnqn")?)?;
        if subsystem_nqn == DISCOVERY_NQN {
            return Err("subnqn must name a subsystem with namespaces, not discovery".into());
        }
        let host_nqn = self.0.remove("hostnqn").map(parse_nqn).transpose()?;
        Ok(Route::Tcp { address: (ip, port).into(), subsystem_nqn, host_nqn })
    }
}

fn family(ip: IpAddr) -> &'static str {
    if ip.is_ipv4() { "IPv4" } else { "IPv6" }
}

fn parse_nqn(text: &str) -> Result<String, String> {
    if text.starts_with("nqn.") && text.len() <= MAX_NQN_BYTES && !text.contains('\0') {
        return Ok(text.into());
    }
    Err(format!(
        "'{text}' is no NQN: those start with 'nqn.', and have at most {MAX_NQN_BYTES} bytes"
    ))
}

/// Returns it as sysfs spells it.
fn parse_pci_address(text: &str) -> Result<String, String> {
    let numbers: Result<Vec<_>, _> =
        text.split([':', '.']).map(|number| u32::from_str_radix(number, 16)).collect();
    let (domain, rest) = match numbers.as_deref().unwrap_or_default() {
        [domain, rest @ ..] if rest.len() == 3 => (*domain, rest),
        rest => (0, rest),
    };
    match rest {
        [bus @ ..=0xff, device @ ..=0x1f, function @ ..=7] => {
            Ok(format!("{domain:04x}:{bus:02x}:{device:02x}.{function}"))
        }
        _ => Err(format!("'{text}' is not a PCI address, such as 0000:01:00.0")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_spelling_prints_as_one_that_parses_to_itself() {
        for (text, printed) in [
            ("1A:0.1", "trtype:PCIe traddr:0000:1a:00.1"),
            ("traddr=10000.01.00.0  TRTYPE=pcie ns:2", "trtype:PCIe traddr:10000:01:00.0 ns:2"),
            (
                "trtype:tcp traddr:::1 subnqn:nqn.a:b ns:1 hostnqn:nqn.c=d",
                "trtype:TCP adrfam:IPv6 traddr:::1 trsvcid:4420 subnqn:nqn.a:b hostnqn:nqn.c=d",
            ),
        ] {
            let id: TransportId = text.parse().unwrap();
            assert_eq!((id.to_string(), printed.parse()), (printed.into(), Ok(id)));
        }
    }

    #[test]
    fn each_mistake_is_named() {
        for (text, reason) in [
            ("", "no trtype"),
            ("trtype:TCP", "no traddr"),
            ("0000:01:20.0", "no PCI address"),
            ("trtype:RDMA", "PCIe or TCP"),
            ("trtype:PCIe traddr:nvme0", "not a PCI address"),
            ("trtype:PCIe traddr:01:00.0 trsvcid:1", "trsvcid is for TCP"),
            ("trtype:PCIe traddr:01:00.0 ns:0", "from 1"),
            ("trtype:PCIe trtype:TCP", "twice"),
            ("trtype:TCP traddr:localhost", "not an IP address"),
            ("trtype:TCP traddr:::1 adrfam:IPv4", "must be IPv6"),
            ("trtype:TCP traddr:::1 trsvcid:65536", "a port"),
            ("trtype:TCP traddr:::1 subnqn:disk", "no NQN"),
            (&format!("trtype:TCP traddr:::1 subnqn:{DISCOVERY_NQN}"), "not discovery"),
        ] {
            let error = text.parse::<TransportId>().unwrap_err();
            assert!(error.contains(reason), "{text}: {error}");
        }
    }
}
