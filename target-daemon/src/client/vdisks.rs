//! The `vdisk` commands.

use std::io::{self, IsTerminal};
use std::path::Path;

use anyhow::{Context, Result};
use api::{
    AccessChange, ImageName, Request, SecretChange, Settings, SnapshotView, VdiskView, ensure, err,
    show_count, show_size,
};

use super::meter::Meter;
use super::vdisk_tables::Sets;
use super::{Client, confirm, export, import, secret, vdisk_tables as tables};
use crate::cli::{Consent, Secrets, VdiskCommand};

pub fn run(client: &Client, command: VdiskCommand) -> Result<()> {
    use VdiskCommand::*;
    let wanted = match &command {
        Create { new, .. } | Clone { new, .. } | Import { new, .. } => new.settings.clone(),
        Set { settings, .. } => settings.clone(),
        _ => Settings::default(),
    };
    let checked = |vdisk: Result<_>| check_heeded(&wanted, vdisk?);
    let make = |request| show_new(client, &checked(client.ask(&request))?);
    let change_access =
        |name, change| client.show_answer(&Request::VdiskAccess { name, change }, tables::access);
    match command {
        Create { new, size } => make(Request::VdiskCreate { new, size_bytes: size }),
        Clone { source, new } => make(Request::VdiskClone { source, new }),
        Import { new, image } => show_new(client, &checked(import::run(client, new, &image))?),
        Export { image, file, salvage, consent } => {
            export::run(client, image, &file, salvage, &consent)
        }
        List => client.show(&vdisks(client)?, |it| tables::vdisks(it)),
        Show { image } => match image.snapshot {
            None => client.show(&find_vdisk(client, &image.vdisk)?, tables::vdisk),
            Some(_) => {
                let all = vdisks(client)?;
                client
                    .show(pick_snapshot(&all, &image)?, |it| tables::snapshot(it, &Sets::of(&all)))
            }
        },
        Set { name, settings, waiting } => {
            let vdisk = checked(client.ask(&Request::VdiskSet { name, settings }))?;
            let vdisk = if waiting.wait { await_moves(client, &vdisk.name)? } else { vdisk };
            client.show(&vdisk, tables::set)
        }
        Rename { name, new_name } => {
            let request = Request::VdiskRename { name: name.clone(), new_name };
            client.show_answer(&request, |it| tables::renamed(&name, it))
        }
        Flatten { name } => {
            client.show_answer(&Request::VdiskFlatten { name }, |it: &VdiskView| {
                format!(
                    "vDisk {} depends on no other, and uses {}.",
                    it.name,
                    show_size(it.used_bytes)
                )
            })
        }
        Move { name, node } => {
            let in_words = |it: &VdiskView| format!("Node {node} serves vDisk {}.", it.name);
            client.show_answer(&Request::VdiskMove { name, node: node.clone() }, in_words)
        }
        Resize { name, size } => client
            .show_answer(&Request::VdiskResize { name, size_bytes: size }, |it: &VdiskView| {
                format!("vDisk {} holds {}.", it.name, show_size(it.size_bytes))
            }),
        Snapshot { name, snapshot, with } if with.is_empty() => {
            client.show_answer(&Request::VdiskSnapshot { name, snapshot }, tables::taken)
        }
        Snapshot { name, snapshot, with } => {
            let request =
                Request::VdiskSnapshotSet { names: [vec![name], with].concat(), snapshot };
            client.show_answer(&request, |it: &Vec<_>| tables::taken_together(it))
        }
        Snapshots { name } => {
            let all = vdisks(client)?;
            let listed = match name {
                Some(name) => std::slice::from_ref(pick_vdisk(&all, &name)?),
                None => &all,
            };
            let snapshots = Vec::from_iter(listed.iter().flat_map(|it| &it.snapshots));
            client.show(&snapshots, |it| tables::snapshots(it, &Sets::of(&all)))
        }
        Rollback { snapshot, consent } => roll_back(client, snapshot, &consent),
        Allow { name, whom, .. } if whom.all => change_access(name, AccessChange::AllowAll),
        Allow { name, whom, secrets } => change_access(name, allowance(whom.hosts, &secrets)?),
        Deny { name, whom } if whom.all => change_access(name, AccessChange::DenyAll),
        Deny { name, whom } => change_access(name, AccessChange::Deny { hosts: whom.hosts }),
        Delete { image, consent } => match image.snapshot {
            None => delete_vdisk(client, image, &consent),
            Some(_) => delete_snapshot(client, image, &consent),
        },
    }
}

/// A daemon that has not been restarted since an upgrade ignores what it does not know.
fn check_heeded(settings: &Settings, vdisk: VdiskView) -> Result<VdiskView> {
    let lacks_node = settings.preferred_node().is_some() && vdisk.preferred_node.is_none();
    ensure!(
        !lacks_node && (vdisk.protected || !settings.protect),
        FailedPrecondition,
        "the daemon is of an older release, and has ignored --protect and --node: restart it, and \
         give them to `sidestep vdisk set {}`",
        vdisk.name
    );
    Ok(vdisk)
}

fn show_new(client: &Client, vdisk: &VdiskView) -> Result<()> {
    // The vDisk has been made, so the lack of a hint must not pass for a failure.
    let portals = || client.ask::<Vec<_>>(&Request::Portals).unwrap_or_default();
    client.show(vdisk, |vdisk| tables::new_vdisk(vdisk, &portals()))
}

fn vdisks(client: &Client) -> Result<Vec<VdiskView>> {
    client.ask(&Request::VdiskList)
}

fn no_vdisk(name: &str) -> api::Error {
    err!(NotFound, "there is no vDisk {name:?}: see `sidestep vdisk list`")
}

fn find_vdisk(client: &Client, name: &str) -> Result<VdiskView> {
    vdisks(client)?.into_iter().find(|vdisk| vdisk.name == name).with_context(|| no_vdisk(name))
}

fn pick_vdisk<'a>(all: &'a [VdiskView], name: &str) -> Result<&'a VdiskView> {
    all.iter().find(|vdisk| vdisk.name == name).with_context(|| no_vdisk(name))
}

fn pick_snapshot<'a>(all: &'a [VdiskView], name: &ImageName) -> Result<&'a SnapshotView> {
    let mut snapshots = pick_vdisk(all, &name.vdisk)?.snapshots.iter();
    snapshots.find(|it| Some(&it.name) == name.snapshot.as_ref()).with_context(|| name.absence())
}

/// Only the list of all vDisks counts the groups of a clone's sources on other nodes.
fn await_moves(client: &Client, name: &str) -> Result<VdiskView> {
    let (mut meter, mut vdisk) = (Meter::new(), find_vdisk(client, name)?);
    while vdisk.groups_to_move() > 0 {
        let left = show_count(vdisk.groups_to_move() as usize, "extent group");
        meter.show_and_rest(&format!("{left} to go"), None);
        vdisk = find_vdisk(client, name)?;
    }
    Ok(vdisk)
}

fn roll_back(client: &Client, snapshot: ImageName, consent: &Consent) -> Result<()> {
    let name = &snapshot.vdisk;
    confirm(consent, &format!("rolling back destroys what vDisk {name} holds now"), || {
        let age = tables::age(pick_snapshot(&vdisks(client)?, &snapshot)?);
        Ok(format!("Roll back to {snapshot}, taken {age}, and lose what {name} holds now?"))
    })?;
    let vdisk: VdiskView = client.ask(&Request::VdiskRollback { snapshot: snapshot.clone() })?;
    client.show(&vdisk, |_| format!("Rolled vDisk {name} back to {snapshot}."))
}

fn delete_snapshot(client: &Client, image: ImageName, consent: &Consent) -> Result<()> {
    confirm(consent, &format!("deleting snapshot {image} destroys its data"), || {
        let age = tables::age(pick_snapshot(&vdisks(client)?, &image)?);
        Ok(format!("Delete snapshot {image}, taken {age}, for good?"))
    })?;
    let snapshot: SnapshotView = client.ask(&Request::VdiskDelete { image })?;
    client.show(&snapshot, |it| format!("Deleted snapshot {it}.{}", kept_for(&it.clones)))
}

fn delete_vdisk(client: &Client, image: ImageName, consent: &Consent) -> Result<()> {
    confirm(consent, &format!("deleting vDisk {image} destroys its data"), || {
        let VdiskView { used_bytes, snapshots, .. } = find_vdisk(client, &image.vdisk)?;
        let count = Some(snapshots.len()).filter(|&count| count > 0);
        let snapshots =
            count.map_or("".into(), |it| format!(", its {}", show_count(it, "snapshot")));
        let used = show_size(used_bytes);
        Ok(format!("Delete vDisk {image}{snapshots} and its {used} of data, for good?"))
    })?;
    let vdisk: VdiskView = client.ask(&Request::VdiskDelete { image })?;
    let clones: Vec<_> = vdisk.snapshots.iter().flat_map(|it| it.clones.clone()).collect();
    client.show(&vdisk, |it| format!("Deleted vDisk {}.{}", it.name, kept_for(&clones)))
}

fn kept_for(clones: &[String]) -> String {
    match clones {
        [] => String::new(),
        _ => format!(" What it shares with its clones is kept for them: {}.", clones.join(", ")),
    }
}

fn allowance(hosts: Vec<String>, secrets: &Secrets) -> Result<AccessChange> {
    let files = [&secrets.secret_file, &secrets.target_secret_file].map(Option::as_deref);
    ensure!(
        files != [Some(Path::new("-")); 2] || io::stdin().is_terminal(),
        InvalidArgument,
        "standard input can carry only one of the secrets: put the other in a file"
    );
    let change = |file, is_dropped, whose| match file {
        Some(file) => secret::read(file, whose).map(|it| SecretChange::Set(it.expose().into())),
        None if is_dropped => Ok(SecretChange::Drop),
        None => Ok(SecretChange::Keep),
    };
    Ok(AccessChange::Allow {
        hosts,
        host_secret: change(files[0], secrets.no_secret, "host")?,
        target_secret: change(files[1], secrets.no_target_secret, "target")?,
    })
}
