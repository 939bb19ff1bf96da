//! Who is asking, and what they may be told of hosts.
//!
//! An allowed host that has no secret attaches by its name alone, so the name is as good as a key.

use api::{HostView, Status};
use node::shard::User;
use shards::{SocketOwners, endpoints};
use tokio::net::TcpStream;

/// Every name that can be allowed begins with one of these, and has no space.
const NAME_KINDS: [&str; 4] = ["nqn.", "iqn.", "eui.", "naa."];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Viewer {
    /// Root or the daemon's user, on loopback. They can attach any vDisk anyway.
    Trusted,
    Stranger,
}

impl Viewer {
    pub fn of(stream: &TcpStream, owners: Option<&SocketOwners>) -> Self {
        let user = || {
            Some(owners?.user_of(&endpoints(stream.peer_addr().ok()?, stream.local_addr().ok()?)))
        };
        if user() == Some(User::Trusted) { Self::Trusted } else { Self::Stranger }
    }

    pub fn name_of(self, host: &HostView) -> String {
        match self {
            Self::Trusted => host.name.clone(),
            Self::Stranger => host.address.ip().to_string(),
        }
    }

    /// Without the names by which this daemon attaches to its own disks.
    pub fn screen(self, mut status: Status) -> Status {
        let disks = status.disks.iter_mut().flat_map(|it| [Some(&mut it.path), it.reason.as_mut()]);
        for text in disks.flatten().chain(&mut status.problems) {
            if let Some(start) = text.find("hostnqn:") {
                *text = format!("{}{}", &text[..start], self.redact(&text[start..]));
            }
        }
        status
    }

    /// A line of the log, as this viewer may read it.
    pub fn redact(self, line: &str) -> String {
        let hide = |word: &str| {
            let lowered = word.to_ascii_lowercase();
            match NAME_KINDS.iter().filter_map(|kind| lowered.find(kind)).min() {
                Some(start) if self == Self::Stranger => format!("{}(hidden)", &word[..start]),
                _ => word.into(),
            }
        };
        Vec::from_iter(line.split(' ').map(hide)).join(" ")
    }
}
