//! Which hosts may attach, and for how long.

use anyhow::Result;
use testkit::iscsi_host::{Endpoint, Error, Lun};

use crate::host::Refusal::{Disconnected, NotAllowed, NotAuthenticated};
use crate::host::{Protocol, assert_refused};
use crate::rig::{MIB, Rig};

#[test]
fn a_remote_host_must_be_allowed_and_is_evicted_when_denied() -> Result<()> {
    let Some(mut rig) = Rig::networked("remote hosts")? else { return Ok(()) };
    rig.daemon.create_vdisk("other", MIB)?;
    for protocol in Protocol::BOTH {
        let [first, second, stranger] = [1, 2, 3].map(|number| protocol.host(number));
        assert_refused(rig.attach_remotely(first, "v"), NotAllowed);
        rig.allow(first, "v")?;
        rig.allow(second, "v")?;
        rig.kill_and_restart()?;
        assert_refused(rig.attach_remotely(stranger, "v"), NotAllowed);
        assert_refused(rig.attach_remotely(first, "other"), NotAllowed);
        let (mut leaver, mut stayer) =
            (rig.attach_remotely(first, "v")?, rig.attach_remotely(second, "v")?);
        leaver.assert_works(1);

        rig.deny(first, "v")?;
        assert_refused(leaver.write(0, &[2; 4096]), Disconnected);
        stayer.assert_holds(0, &[1; 4096]);
        assert_refused(rig.attach_remotely(first, "v"), NotAllowed);
        rig.kill_and_restart()?;
        assert_refused(rig.attach_remotely(first, "v"), NotAllowed);
    }
    Ok(())
}

#[test]
fn closing_a_vdisk_to_all_evicts_only_remote_hosts_that_are_not_listed() -> Result<()> {
    let Some(rig) = Rig::networked("a vDisk open to all")? else { return Ok(()) };
    for protocol in Protocol::BOTH {
        let [stranger, listed, local] = [1, 2, 3].map(|number| protocol.host(number));
        rig.daemon.run(&["vdisk", "allow", "v", "--all"])?;
        let mut leaver = rig.attach_remotely(stranger, "v")?;
        // The wildcard listener, reached through loopback.
        let local = local.attach(([127, 0, 0, 1], protocol.port()).into(), "v")?;
        let stayers = [rig.attach_remotely(listed, "v")?, local];
        leaver.assert_works(1);

        rig.allow(listed, "v")?;
        rig.daemon.run(&["vdisk", "deny", "v", "--all"])?;
        assert_refused(leaver.read(0, 512), Disconnected);
        assert_refused(rig.attach_remotely(stranger, "v"), NotAllowed);
        stayers.into_iter().for_each(|mut host| host.assert_works(2));
    }
    Ok(())
}

#[test]
fn a_listed_secret_must_be_proved_even_on_loopback() -> Result<()> {
    let mut rig = Rig::on_files(MIB)?;
    for protocol in Protocol::BOTH {
        let host = protocol.host(1);
        rig.allow(host.with_secret(1), "v")?;
        rig.kill_and_restart()?;
        let mut bystander = rig.attach(protocol.host(2), "v")?;
        for impostor in [host, host.with_secret(2)] {
            assert_refused(rig.attach(impostor, "v"), NotAuthenticated);
            bystander.assert_works(1);
        }
        let mut genuine = rig.attach(host.with_secret(1), "v")?;
        // A failed login under its name and ISID must not replace its session.
        assert_refused(rig.attach(host.with_secret(2), "v"), NotAuthenticated);
        genuine.assert_works(2);
    }
    Ok(())
}

#[test]
fn a_new_secret_binds_new_connections_and_ends_none() -> Result<()> {
    let rig = Rig::in_memory(MIB)?;
    for protocol in Protocol::BOTH {
        let [old, new] = [1, 2].map(|secret| protocol.host(1).with_secret(secret));
        rig.allow(old, "v")?;
        let mut attached = rig.attach(old, "v")?;
        rig.allow(new, "v")?;
        assert_refused(rig.attach(old, "v"), NotAuthenticated);
        attached.assert_works(1);
        rig.attach(new, "v")?.assert_works(2);
    }
    Ok(())
}

#[test]
fn in_mutual_chap_the_target_proves_its_own_secret() -> Result<()> {
    let (rig, host) = (Rig::in_memory(MIB)?, Protocol::Iscsi.host(1).with_secret(1));
    let log_in = |target_secret: &str| {
        let mut options = host.iscsi_options();
        options.target_secret = Some(target_secret.into());
        Lun::connect(&Endpoint::vdisk(rig.loopback(Protocol::Iscsi), "v"), &options)
    };
    rig.allow(host, "v")?;
    assert_refused(log_in("a-targets-secret").map_err(Into::into), NotAuthenticated);

    rig.allow_mutually(host, "v", "a-targets-secret")?;
    assert_eq!(log_in("a-targets-secret")?.size_bytes()?, MIB);
    assert!(matches!(log_in("some-other-secret"), Err(Error::Impostor)));
    rig.attach(host, "v")?.assert_works(1);
    Ok(())
}
