//! Emptying disks, to keep them idle or to remove them.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use api::{DiskName, DiskView, VdiskView};
use placement_core::DiskId;
use store::catalog::Role;

use super::Daemon;
use super::settings::check_pin;
use crate::control::{Drive, Ledger};

/// Erasing a large disk takes longer, and goes on after the command.
const DEPARTURE_TIMEOUT: Duration = Duration::from_secs(3);

impl Daemon {
    pub fn drain_disk(&self, name: &DiskName) -> Result<DiskView> {
        let id = self.find_disk(name)?;
        self.change_role(id, move |ledger| {
            let drive = steady_drive(ledger, id)?;
            ensure!(
                drive.is_working(),
                "{drive} is out of service, and is rebuilt without a drain"
            );
            check_emptying(ledger, drive).with_context(|| format!("cannot drain {drive}"))?;
            Ok(Role::Draining)
        })
    }

    pub fn cancel_drain(&self, name: &DiskName) -> Result<DiskView> {
        let id = self.find_disk(name)?;
        self.change_role(id, move |ledger| {
            let drive = steady_drive(ledger, id)?;
            let is_draining = matches!(drive.member.role, Role::Draining | Role::Removing);
            ensure!(is_draining, "{drive} is not being drained or removed");
            Ok(Role::Filling)
        })
    }

    /// Starts a removal, and finishes it too if the disk is empty.
    pub fn remove_disk(&self, name: &DiskName) -> Result<DiskView> {
        let id = self.find_disk(name)?;
        let overview = self.overview();
        let vdisks: Vec<_> = overview.contents.vdisks.iter().map(|it| overview.vdisk(it)).collect();
        let view = self.change_role(id, move |ledger| {
            let drive = steady_drive(ledger, id)?;
            check_removal(ledger, drive, &vdisks)
                .with_context(|| format!("cannot remove {drive}"))?;
            Ok(Role::Removing)
        })?;
        self.control.wait_at_most(DEPARTURE_TIMEOUT, move |ledger| {
            let is_leaving = ledger.drives.get(&id).is_some_and(|drive| drive.is_in_transit);
            (!is_leaving && !ledger.is_ready_to_leave(id)).then_some(())
        });
        Ok(view)
    }

    fn change_role(
        &self,
        id: DiskId,
        decide: impl FnOnce(&Ledger) -> Result<Role> + Send + 'static,
    ) -> Result<DiskView> {
        let before = self.disk_view(id)?;
        let ticket = self.control.call(move |ledger| {
            ledger.check_editable()?;
            decide(ledger).map(|role| ledger.set_role(id, role))
        })?;
        self.control.wait_for_commit(ticket);
        // A disk that was empty may have left already.
        Ok(self.disk_view(id).unwrap_or(before))
    }
}

pub(super) fn steady_drive(ledger: &Ledger, id: DiskId) -> Result<&Drive> {
    let drive = ledger.drives.get(&id).filter(|drive| !drive.is_in_transit);
    drive.ok_or_else(|| anyhow!("disk {id} is joining or leaving the pool"))
}

fn check_emptying(ledger: &Ledger, drive: &Drive) -> Result<()> {
    let contents = ledger.catalog.contents();
    let stays = |other: &&Drive| other.takes_data() && other.member.id != drive.member.id;
    let takers: Vec<_> = ledger.drives.values().filter(stays).collect();
    for pinned in contents.vdisks.iter().filter(|it| it.tier.as_ref() == Some(&drive.member.tier)) {
        let advice =
            || format!("add a disk, or run `sidestep vdisk set {} --tier auto`", pinned.name);
        check_pin(contents, pinned, &takers)
            .map_err(|error| anyhow!("without it, {error}; {}", advice()))?;
    }
    let replicas = contents.vdisks.iter().map(|vdisk| contents.replicas_kept(vdisk.id)).max();
    Ok(ledger.pool.could_drain(drive.member.id, replicas.unwrap_or(1))?)
}

fn check_removal(ledger: &Ledger, drive: &Drive, vdisks: &[VdiskView]) -> Result<()> {
    check_emptying(ledger, drive)?;
    check_not_missed(drive, vdisks)?;
    Ok(ledger.catalog.could_spare(drive.member.id)?)
}

pub(super) fn check_not_missed(drive: &Drive, vdisks: &[VdiskView]) -> Result<()> {
    let is_missed = !drive.is_working() && drive.disk.used_slots() > 0;
    let is_at_risk = |vdisk: &&VdiskView| !vdisk.unreadable.is_empty() || vdisk.stranded_groups > 0;
    if let Some(vdisk) = vdisks.iter().find(is_at_risk).filter(|_| is_missed) {
        bail!(
            "it may hold the only copy of parts of vDisk {}: bring it back, let the rebuild end, \
             or delete that vDisk",
            vdisk.name
        );
    }
    Ok(())
}
