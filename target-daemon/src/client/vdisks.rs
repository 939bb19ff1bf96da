//! The `vdisk` commands.

use std::io::{self, IsTerminal};
use std::path::Path;

use anyhow::{Context, Result};
use api::{
    AccessChange, ImageName, Request, SecretChange, SnapshotView, VdiskView, ensure, err,
    show_count, show_size,
};

use super::meter::Meter;
use super::{Client, confirm, secret, vdisk_tables as tables};
use crate::cli::{Consent, Secrets, VdiskCommand};

impl Client {
    pub(super) fn vdisk(&self, command: VdiskCommand) -> Result<()> {
        match command {
            VdiskCommand::Create { new, size } => {
                self.make_vdisk(&Request::VdiskCreate { new: new.into(), size_bytes: size })
            }
            VdiskCommand::Clone { source, new } => {
                self.make_vdisk(&Request::VdiskClone { source, new: new.into() })
            }
            VdiskCommand::Import { new, image } => self.import(new.into(), &image),
            VdiskCommand::Export { image, file, consent } => self.export(image, &file, &consent),
            VdiskCommand::List => self.show(&self.vdisks()?[..], tables::vdisks),
            VdiskCommand::Show { image: ImageName { vdisk, snapshot: None } } => {
                self.show(&self.find_vdisk(&vdisk)?, tables::vdisk)
            }
            VdiskCommand::Show { image } => {
                self.show(&self.find_snapshot(&image)?, tables::snapshot)
            }
            VdiskCommand::Set { name, settings, waiting } => {
                let vdisk = self.ask(&Request::VdiskSet { name, settings: settings.into() })?;
                self.show(&if waiting.wait { self.await_moves(vdisk)? } else { vdisk }, tables::set)
            }
            VdiskCommand::Move { name, node } => {
                let vdisk: VdiskView =
                    self.ask(&Request::VdiskMove { name, node: node.clone() })?;
                self.show(&vdisk, |it| format!("Node {node} serves vDisk {}.", it.name))
            }
            VdiskCommand::Resize { name, size } => {
                let vdisk: VdiskView =
                    self.ask(&Request::VdiskResize { name, size_bytes: size })?;
                self.show(&vdisk, |it| {
                    format!("vDisk {} holds {}.", it.name, show_size(it.size_bytes))
                })
            }
            VdiskCommand::Snapshot { name, snapshot } => {
                self.show(&self.ask(&Request::VdiskSnapshot { name, snapshot })?, tables::taken)
            }
            VdiskCommand::Snapshots { name } => {
                let snapshots = match name {
                    Some(name) => self.find_vdisk(&name)?.snapshots,
                    None => self.vdisks()?.into_iter().flat_map(|it| it.snapshots).collect(),
                };
                self.show(&snapshots[..], tables::snapshots)
            }
            VdiskCommand::Rollback { snapshot, consent } => self.roll_back(snapshot, &consent),
            VdiskCommand::Allow { name, whom, .. } if whom.all => {
                self.change_access(name, AccessChange::AllowAll)
            }
            VdiskCommand::Allow { name, whom, secrets } => {
                self.change_access(name, allowance(whom.hosts, &secrets)?)
            }
            VdiskCommand::Deny { name, whom } if whom.all => {
                self.change_access(name, AccessChange::DenyAll)
            }
            VdiskCommand::Deny { name, whom } => {
                self.change_access(name, AccessChange::Deny { hosts: whom.hosts })
            }
            VdiskCommand::Delete { image, consent } if image.snapshot.is_some() => {
                self.delete_snapshot(image, &consent)
            }
            VdiskCommand::Delete { image, consent } => self.delete_vdisk(image, &consent),
        }
    }

    fn make_vdisk(&self, request: &Request) -> Result<()> {
        let (vdisk, status) = (self.ask(request)?, self.status()?);
        self.show(&vdisk, |vdisk| tables::new_vdisk(vdisk, &status))
    }

    fn change_access(&self, name: String, change: AccessChange) -> Result<()> {
        self.show(&self.ask(&Request::VdiskAccess { name, change })?, tables::access)
    }

    fn vdisks(&self) -> Result<Vec<VdiskView>> {
        self.ask(&Request::VdiskList)
    }

    fn find_vdisk(&self, name: &str) -> Result<VdiskView> {
        (self.vdisks()?.into_iter().find(|vdisk| vdisk.name == name)).with_context(|| {
            err!(NotFound, "there is no vDisk {name:?}: see `sidestep vdisk list`")
        })
    }

    fn find_snapshot(&self, name: &ImageName) -> Result<SnapshotView> {
        let mut snapshots = self.find_vdisk(&name.vdisk)?.snapshots.into_iter();
        snapshots
            .find(|it| Some(&it.name) == name.snapshot.as_ref())
            .with_context(|| name.absence())
    }

    fn await_moves(&self, mut vdisk: VdiskView) -> Result<VdiskView> {
        let mut meter = Meter::new();
        while vdisk.groups_to_move() > 0 {
            let left = show_count(vdisk.groups_to_move() as usize, "extent group");
            meter.show_and_rest(&format!("{left} to go"), None);
            vdisk = self.find_vdisk(&vdisk.name)?;
        }
        Ok(vdisk)
    }

    fn roll_back(&self, snapshot: ImageName, consent: &Consent) -> Result<()> {
        let name = &snapshot.vdisk;
        confirm(consent, &format!("rolling back destroys what vDisk {name} holds now"), || {
            let age = tables::age(&self.find_snapshot(&snapshot)?);
            Ok(format!("Roll back to {snapshot}, taken {age}, and lose what {name} holds now?"))
        })?;
        let vdisk: VdiskView = self.ask(&Request::VdiskRollback { snapshot: snapshot.clone() })?;
        self.show(&vdisk, |_| format!("Rolled vDisk {name} back to {snapshot}."))
    }

    fn delete_snapshot(&self, image: ImageName, consent: &Consent) -> Result<()> {
        confirm(consent, &format!("deleting snapshot {image} destroys its data"), || {
            let age = tables::age(&self.find_snapshot(&image)?);
            Ok(format!("Delete snapshot {image}, taken {age}, for good?"))
        })?;
        let snapshot: SnapshotView = self.ask(&Request::VdiskDelete { image })?;
        self.show(&snapshot, |it| format!("Deleted snapshot {it}.{}", kept_for(&it.clones)))
    }

    fn delete_vdisk(&self, image: ImageName, consent: &Consent) -> Result<()> {
        confirm(consent, &format!("deleting vDisk {image} destroys its data"), || {
            let VdiskView { used_bytes, snapshots, .. } = self.find_vdisk(&image.vdisk)?;
            let count = Some(snapshots.len()).filter(|&count| count > 0);
            let snapshots =
                count.map_or("".into(), |it| format!(", its {}", show_count(it, "snapshot")));
            let used = show_size(used_bytes);
            Ok(format!("Delete vDisk {image}{snapshots} and its {used} of data, for good?"))
        })?;
        let vdisk: VdiskView = self.ask(&Request::VdiskDelete { image })?;
        let clones: Vec<_> = vdisk.snapshots.iter().flat_map(|it| it.clones.clone()).collect();
        self.show(&vdisk, |it| format!("Deleted vDisk {}.{}", it.name, kept_for(&clones)))
    }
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
