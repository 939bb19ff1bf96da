//! Which vDisks there are, who may attach them, and at what addresses.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use api::Protocol;
use vdisk::frontend::{self, Refusal};
use vdisk::{Access, DeviceId, Pass};

use crate::shard::commands::{Image, VdiskId};
use crate::shard::io::Endpoints;

const DISCOVERY_PORT: u16 = 8009;
const PORTS_PER_NODE: u16 = 64;

/// Where discovery sends hosts, if not where they came: an IP address, and perhaps a port.
#[derive(Clone, Copy, Default)]
pub struct PublicAddresses {
    pub nvme_tcp: Option<(IpAddr, Option<u16>)>,
    pub iscsi: Option<(IpAddr, Option<u16>)>,
}

impl PublicAddresses {
    pub fn of(&self, protocol: Protocol, own: SocketAddr) -> SocketAddr {
        let public = match protocol {
            Protocol::NvmeTcp => self.nvme_tcp,
            Protocol::Iscsi => self.iscsi,
        };
        public.map_or(own, |(ip, port)| SocketAddr::new(ip, port.unwrap_or(own.port())))
    }
}

/// A vDisk is listed for as long as it exists, in service or not: Linux deletes its device for good
/// when it is told that a subsystem is unknown.
#[derive(PartialEq)]
pub struct Listing {
    pub name: String,
    pub image: Image,
    pub shard: usize,
    pub device: DeviceId,
    pub access: Arc<Access>,
    /// While it is not, hosts are told to try later, and discovery leaves it out.
    pub is_ready: bool,
}

#[derive(derive_new::new, getset::CopyGetters)]
pub struct Directory {
    /// A vDisk's own listing comes before those of its snapshots.
    #[new(default)]
    listings: BTreeMap<VdiskId, Vec<Listing>>,
    /// Of the vDisks' own listings. Shards may tell of a name's old and new holder in either order.
    #[new(default)]
    names: BTreeSet<(String, VdiskId)>,
    nvme_listeners: Vec<SocketAddr>,
    public: PublicAddresses,
    node: Option<u16>,
    #[new(default)]
    /// It rises whenever what discovery shows may have changed.
    #[getset(get_copy = "pub")]
    generation: u64,
}

impl Directory {
    /// Where the host on a socket has connected, as it knows the place.
    pub fn portal(&self, protocol: Protocol, ends: &Endpoints) -> SocketAddr {
        self.public.of(protocol, ends.local)
    }

    /// Replaces all that was listed of the vDisk, and says whether the generation has risen.
    pub fn list(&mut self, vdisk: VdiskId, listings: Vec<Listing>) -> bool {
        let old = self.listings.remove(&vdisk).unwrap_or_default();
        let is_change = old.first() != listings.first();
        self.generation += u64::from(is_change);
        old.first().inspect(|own| _ = self.names.remove(&(own.name.clone(), vdisk)));
        if let Some(own) = listings.first() {
            self.names.insert((own.name.clone(), vdisk));
            self.listings.insert(vdisk, listings);
        }
        is_change
    }

    fn all(&self) -> impl Iterator<Item = &Listing> {
        self.listings.values().flatten()
    }

    /// A snapshot's name is its vDisk's, a colon and more.
    fn named(&self, name: &str) -> Option<&Listing> {
        let stems = [name].into_iter().chain(name.rsplit_once(':').map(|(stem, _)| stem));
        let vdisks = stems.flat_map(|it| self.names.range((it.into(), 0)..=(it.into(), u64::MAX)));
        vdisks.flat_map(|(_, vdisk)| &self.listings[vdisk]).find(|listing| listing.name == name)
    }

    /// The other vDisk of a copy, if what the host has proved is enough there too.
    pub fn reach(&self, device: DeviceId, pass: &Pass) -> Option<&Listing> {
        self.all().find(|it| it.device == device && it.access.honours(pass))
    }

    pub(super) fn seen_from(&self, ends: &Endpoints) -> View<'_> {
        View { directory: self, asked: ends.local, is_trusted: ends.is_trusted() }
    }
}

/// The directory as the host on one socket may know it.
pub(super) struct View<'a> {
    directory: &'a Directory,
    asked: SocketAddr,
    is_trusted: bool,
}

impl<'a> View<'a> {
    pub fn find(&self, host: &str, vdisk: Option<&str>) -> Result<(&'a Listing, Pass), Refusal> {
        let listing = vdisk.and_then(|name| self.directory.named(name));
        self.admit_to(listing.ok_or(Refusal::Unknown)?, host)
    }

    fn admit_to(&self, listing: &'a Listing, host: &str) -> Result<(&'a Listing, Pass), Refusal> {
        let pass = listing.access.admit(host, self.is_trusted).ok_or(Refusal::NotAllowed)?;
        if listing.is_ready { Ok((listing, pass)) } else { Err(Refusal::Busy) }
    }

    /// The number and address of the port that NVMe's discovery sends the host to.
    pub fn io_port(&self) -> (u16, SocketAddr) {
        let Directory { nvme_listeners, public, node, .. } = self.directory;
        let (port_id, address) = advertised(nvme_listeners, self.asked);
        // The nodes' ports all belong to the one subsystem.
        let first_port = node.map_or(0, |node| (node - 1) * PORTS_PER_NODE);
        (first_port + port_id, public.of(Protocol::NvmeTcp, address))
    }
}

impl frontend::Directory for View<'_> {
    fn admit(&self, host: &str, vdisk: Option<&str>) -> Result<Pass, Refusal> {
        Ok(self.find(host, vdisk)?.1)
    }

    /// Hosts attach all that they discover, and a snapshot beside its vDisk has the same file system
    /// and volume identifiers. So snapshots are left out.
    fn attachable(&self, host: &str) -> Vec<(&str, Pass)> {
        let vdisks = self.directory.names.iter().map(|(_, id)| &self.directory.listings[id][0]);
        let admitted = vdisks.filter_map(|listing| self.admit_to(listing, host).ok());
        admitted.map(|(listing, pass)| (&*listing.name, pass)).collect()
    }
}

/// Where to send a host that asked at `asked`: one address, so that it attaches each vDisk once, and
/// on the same IP address, which it is known to reach. The discovery port is the last resort.
fn advertised(listeners: &[SocketAddr], asked: SocketAddr) -> (u16, SocketAddr) {
    let shares_ip = |listener: &SocketAddr| {
        // The IPv6 wildcard may serve IPv4 as well, but only the port that was asked is sure to.
        let is_reachable = listener.is_ipv4() == asked.is_ipv4() || listener.port() == asked.port();
        listener.ip().to_canonical() == asked.ip() || listener.ip().is_unspecified() && is_reachable
    };
    (1..)
        .zip(listeners)
        .filter(|(_, listener)| shares_ip(listener))
        .min_by_key(|(_, listener)| {
            (listener.port() == DISCOVERY_PORT, listener.port() != asked.port())
        })
        .map_or((0, asked), |(id, listener)| (id, SocketAddr::new(asked.ip(), listener.port())))
}

#[cfg(test)]
mod tests {
    use vdisk::AllowedHost;
    use vdisk::frontend::Directory as _;

    use super::*;
    use crate::shard::io::User;

    #[test]
    fn an_untrusted_host_sees_and_attaches_only_what_it_is_allowed() {
        let address = SocketAddr::from(([127, 0, 0, 1], 4420));
        let mut ends = Endpoints { peer: address, local: address, user: User::Trusted };
        let mut directory = Directory::new(Vec::new(), Default::default(), None);
        for (vdisk, name, open_to_all) in [(1, "closed", false), (2, "open", true)] {
            let hosts = vec![AllowedHost { name: "friend".into(), credentials: None }];
            let (name, access) = (name.into(), Arc::new(Access { open_to_all, hosts }));
            let (device, image) = (DeviceId([vdisk as u8; 16]), Image { vdisk, snapshot: None });
            directory.list(
                vdisk,
                vec![Listing { name, image, shard: 0, device, access, is_ready: true }],
            );
        }
        assert_eq!(directory.seen_from(&ends).attachable("stranger").len(), 2);

        ends.user = User::Unknown;
        let view = directory.seen_from(&ends);
        let find = |host, name| view.find(host, Some(name)).map(|(listing, _)| listing.image.vdisk);
        assert_eq!(find("stranger", "closed"), Err(Refusal::NotAllowed));
        assert_eq!((find("friend", "closed"), find("stranger", "open")), (Ok(1), Ok(2)));
        assert_eq!(find("friend", "absent"), Err(Refusal::Unknown));
        let listed = view.attachable("stranger").into_iter().map(|(name, _)| name);
        assert_eq!(listed.collect::<Vec<_>>(), ["open"]);
        assert_eq!(view.attachable("friend").len(), 2);
    }

    #[test]
    fn a_host_is_sent_to_an_io_port_on_the_address_it_used() {
        let parse = |text: &str| text.parse::<SocketAddr>().unwrap();
        let listeners = ["127.0.0.1:4420", "127.0.0.1:4421", "0.0.0.0:8009"].map(parse);
        let answer = |asked| advertised(&listeners, parse(asked));
        assert_eq!(answer("127.0.0.1:8009"), (1, parse("127.0.0.1:4420")));
        assert_eq!(answer("127.0.0.1:4421"), (2, parse("127.0.0.1:4421")));
        assert_eq!(answer("127.0.0.9:8009"), (3, parse("127.0.0.9:8009")));
    }
}
