//! Allowing and denying hosts.

use api::{AccessChange, Protocol, Result, SecretChange, bail, ensure};
use vdisk::{Access, AllowedHost, Credentials, Secret};

/// The limit of both NQNs and iSCSI names.
const MAX_HOST_NAME_BYTES: usize = 223;

pub(super) fn apply(change: &AccessChange, access: &mut Access) -> Result<()> {
    match change {
        AccessChange::AllowAll => access.open_to_all = true,
        AccessChange::DenyAll => access.open_to_all = false,
        AccessChange::Allow { hosts, host_secret, target_secret } => {
            for name in hosts.iter().flat_map(|list| names_in(list)) {
                allow(access, name, host_secret, target_secret)?;
            }
        }
        AccessChange::Deny { hosts } => {
            let is_listed = |name: &str| access.hosts.iter().any(|entry| entry.is_named(name));
            let mut names = Vec::new();
            for list in hosts {
                // A catalog from version 0.1.0 may list a name that has a comma.
                match is_listed(list) {
                    true => names.push(list.as_str()),
                    false => names.extend(names_in(list)),
                }
            }
            if let Some(name) = names.iter().find(|name| !is_listed(name)) {
                bail!(NotFound, "{name:?} is not among the vDisk's allowed hosts");
            }
            access.hosts.retain(|entry| !names.iter().any(|name| entry.is_named(name)));
        }
    }
    Ok(())
}

fn names_in(list: &str) -> impl Iterator<Item = &str> {
    list.split(',').map(str::trim)
}

fn allow(
    access: &mut Access,
    name: &str,
    host_secret: &SecretChange,
    target_secret: &SecretChange,
) -> Result<()> {
    let entry = access.hosts.iter_mut().find(|entry| entry.is_named(name));
    let old = entry.as_ref().and_then(|entry| entry.credentials.as_ref());
    let target_secret = changed(target_secret, old.and_then(|it| it.target_secret.as_ref()));
    let credentials = changed(host_secret, old.map(|it| &it.host_secret))
        .map(|host_secret| Credentials { host_secret, target_secret });
    let host = AllowedHost { name: name.into(), credentials };
    check_host(&host)?;
    match entry {
        Some(entry) => *entry = host,
        None => access.hosts.push(host),
    }
    Ok(())
}

fn changed(change: &SecretChange, old: Option<&Secret>) -> Option<Secret> {
    match change {
        SecretChange::Keep => old.cloned(),
        SecretChange::Drop => None,
        SecretChange::Set(text) => Some(Secret::new(text.clone())),
    }
}

fn check_host(host: &AllowedHost) -> Result<()> {
    let protocol = protocol_of(&host.name)?;
    let Some(Credentials { host_secret, target_secret }) = &host.credentials else { return Ok(()) };
    let flaw = |secret: &Secret| match protocol {
        Protocol::NvmeTcp => nvme::check_secret(secret.expose()).err().map(|it| it.to_string()),
        Protocol::Iscsi => iscsi::check_secret(secret.expose()).err().map(|it| it.to_string()),
    };
    for (secret, whose) in [(Some(host_secret), "host"), (target_secret.as_ref(), "target")] {
        if let Some(cause) = secret.and_then(flaw) {
            bail!(InvalidArgument, "cannot use the {whose}'s secret: {cause}");
        }
    }
    // With one secret, an impostor could have the target answer its own challenge.
    let differ = target_secret.as_ref() != Some(host_secret);
    ensure!(differ, InvalidArgument, "the two secrets must differ");
    Ok(())
}

fn protocol_of(host: &str) -> Result<Protocol> {
    let is_plain = !host.chars().any(|c| c.is_control() || c.is_whitespace());
    ensure!(
        is_plain && host.len() <= MAX_HOST_NAME_BYTES,
        InvalidArgument,
        "{host:?} cannot name a host: it has spaces, or more than {MAX_HOST_NAME_BYTES} bytes"
    );
    match host.split_once('.') {
        Some(("nqn", _)) => Ok(Protocol::NvmeTcp),
        Some((kind, _)) if ["iqn", "eui", "naa"].contains(&&*kind.to_ascii_lowercase()) => {
            Ok(Protocol::Iscsi)
        }
        _ => bail!(
            InvalidArgument,
            "{host:?} cannot name a host: give its NQN, as in /etc/nvme/hostnqn, or its iSCSI \
             name, as in /etc/iscsi/initiatorname.iscsi"
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_listed_name_with_a_comma_can_be_denied() {
        let listed = |name: &str| AllowedHost { name: name.into(), credentials: None };
        let hosts = vec![listed("iqn.a,iqn.b"), listed("iqn.a")];
        let mut access = Access { open_to_all: false, hosts };
        apply(&AccessChange::Deny { hosts: vec!["iqn.a,iqn.b".into()] }, &mut access).unwrap();
        assert_eq!(access.hosts, [listed("iqn.a")]);
    }
}
