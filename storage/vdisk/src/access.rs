//! Which hosts may attach a vDisk, and what they must prove.

use serde::{Deserialize, Serialize};

use crate::Secret;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Credentials {
    /// What the host must prove that it knows.
    pub host_secret: Secret,
    /// What the target proves in turn, if the host asks.
    pub target_secret: Option<Secret>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct AllowedHost {
    /// A host NQN, or an iSCSI initiator's name.
    pub name: String,
    pub credentials: Option<Credentials>,
}

impl AllowedHost {
    /// iSCSI names ignore case (RFC 3722), and NQNs do not.
    pub fn is_named(&self, name: &str) -> bool {
        self.name == name || !self.name.starts_with("nqn.") && self.name.eq_ignore_ascii_case(name)
    }
}

/// One vDisk's rules. The default admits only [trusted](Pass::is_trusted) hosts.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Access {
    pub open_to_all: bool,
    pub hosts: Vec<AllowedHost>,
}

/// Leave for one host to attach, once it has proved the credentials, if there are any.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Pass {
    pub host_name: String,
    /// Whether it is on loopback, with a socket of root's or of the daemon's user's.
    pub is_trusted: bool,
    pub credentials: Option<Credentials>,
}

impl Pass {
    /// The pass of a trusted host that has nothing to prove.
    pub fn local(host_name: &str) -> Self {
        Self { host_name: host_name.to_owned(), is_trusted: true, credentials: None }
    }

    fn host_secret(&self) -> Option<&Secret> {
        Some(&self.credentials.as_ref()?.host_secret)
    }
}

impl Access {
    /// A host with a secret must prove it wherever it is, so that nobody else can take its name.
    pub fn admit(&self, host_name: &str, is_trusted: bool) -> Option<Pass> {
        let entry = self.hosts.iter().find(|host| host.is_named(host_name));
        (entry.is_some() || is_trusted || self.open_to_all).then(|| Pass {
            host_name: host_name.to_owned(),
            is_trusted,
            credentials: entry.and_then(|host| host.credentials.clone()),
        })
    }

    /// The new pass of an attached host, unless it must leave: because it is no longer admitted, or
    /// now needs a secret and proved none. One that proved an older secret stays, so that secrets
    /// can be changed under running VMs.
    pub fn renew(&self, pass: &Pass) -> Option<Pass> {
        let renewed = self.admit(&pass.host_name, pass.is_trusted);
        renewed.filter(|renewed| renewed.credentials.is_none() || pass.credentials.is_some())
    }

    /// Whether a host that has proved `pass`, here or at another vDisk, needs to prove no more.
    pub fn honours(&self, pass: &Pass) -> bool {
        self.admit(&pass.host_name, pass.is_trusted).is_some_and(|needed| {
            needed.host_secret().is_none_or(|secret| Some(secret) == pass.host_secret())
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn access(open_to_all: bool, secret: &str) -> Access {
        let credentials =
            Some(Credentials { host_secret: Secret::new(secret.into()), target_secret: None });
        let hosts = vec![
            AllowedHost { name: "iqn.plain".into(), credentials: None },
            AllowedHost { name: "nqn.keyed".into(), credentials },
        ];
        Access { open_to_all, hosts }
    }

    #[test]
    fn an_untrusted_host_must_be_allowed() {
        let admits = |open, name, trusted| access(open, "s").admit(name, trusted).is_some();
        assert!(admits(false, "iqn.other", true) && admits(true, "iqn.other", false));
        assert!(admits(false, "IQN.Plain", false) && admits(false, "nqn.keyed", false));
        assert!(!admits(false, "iqn.other", false) && !admits(false, "nqn.Keyed", false));
    }

    #[test]
    fn a_secret_binds_its_host_everywhere_and_opens_no_other() {
        let pass = access(true, "one").admit("nqn.keyed", true).unwrap();
        assert_eq!(pass.host_secret().map(Secret::expose), Some("one"));
        assert!(access(false, "one").honours(&pass) && Access::default().honours(&pass));
        assert!(!access(true, "two").honours(&pass));
        assert!(!access(true, "one").honours(&Pass::local("nqn.keyed")));
        assert_eq!(access(true, "two").renew(&pass), access(true, "two").admit("nqn.keyed", true));
        assert_eq!(access(true, "one").renew(&Pass::local("nqn.keyed")), None);
        assert!(!format!("{pass:?}").contains("one\""));
    }
}
