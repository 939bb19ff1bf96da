//! Takes snapshot sets under a host that writes to their vDisks in turn, one write after another.

use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use api::{Client, Conversation, Request, SetPart, SetStep, SetView};
use serde_json::Value;
use testkit::host::Volume;
use testkit::targets::Daemon;
use uuid::Uuid;

use crate::rig::try_attach;

const BLOCK: usize = 4096;

fn write_in_turn(hosts: &mut [Volume], is_over: &AtomicBool) -> Result<()> {
    for count in (1u64..).take_while(|_| !is_over.load(Relaxed)) {
        hosts[count as usize % hosts.len()].write(0, &count.to_le_bytes().repeat(BLOCK / 8))?;
    }
    Ok(())
}

/// Stands in for a coordinator's connection to the owner of one of a set's two vDisks.
pub struct Line(Conversation, SetPart);

impl Line {
    pub fn prepare(state_folder: &Path, vdisk: &str, snapshot: &str) -> Result<Self> {
        let set = SetView { uuid: Uuid::max(), vdisks: 2 };
        let part = SetPart { set, snapshot: snapshot.into(), vdisks: vec![vdisk.into()] };
        let mut line = Self(Client::new(state_folder).connect()?, part);
        line.ask(SetStep::Prepare).map(|()| line)
    }

    pub fn ask(&mut self, step: SetStep) -> Result<()> {
        self.0.ask::<Value>(&Request::SnapshotSetStep { part: self.1.clone(), step })?;
        Ok(())
    }
}

/// The command's cuts are so close that few writes fit between them, held or not. These are far apart.
pub fn take_slowly(owners: [(&Path, &str); 2], snapshot: &str) -> Result<()> {
    let [first, second] = owners.map(|(folder, vdisk)| Line::prepare(folder, vdisk, snapshot));
    let (mut first, mut second) = (first?, second?);
    first.ask(SetStep::Cut)?;
    thread::sleep(Duration::from_millis(200));
    second.ask(SetStep::Cut)?;
    [SetStep::Release, SetStep::List]
        .into_iter()
        .try_for_each(|step| first.ask(step).and(second.ask(step)))
}

/// Has `take` make so many sets of the vDisks under those writes, and checks each.
pub fn check_sets(
    vdisks: &[(&str, &Daemon)],
    sets: usize,
    take: impl Fn(&str) -> Result<()>,
) -> Result<()> {
    let hosts = vdisks.iter().map(|(name, through)| try_attach(through, name));
    let (mut hosts, is_over) = (hosts.collect::<Result<Vec<_>>>()?, AtomicBool::new(false));
    thread::scope(|scope| {
        let writer = scope.spawn(|| write_in_turn(&mut hosts, &is_over));
        let taken = (0..sets).try_for_each(|set| take(&format!("s{set}")));
        is_over.store(true, Relaxed);
        writer.join().unwrap().and(taken)
    })?;

    let mut newest = Vec::new();
    for set in 0..sets {
        let count = |(name, through): &(&str, &Daemon)| {
            let block = try_attach(through, &format!("{name}:s{set}"))?.read(0, BLOCK)?;
            Ok(u64::from_le_bytes(block[..8].try_into()?))
        };
        let counts = vdisks.iter().map(count).collect::<Result<Vec<_>>>()?;
        let (least, most) = (counts.iter().min().unwrap(), counts.iter().max().unwrap());
        assert!(most - least < vdisks.len() as u64, "set {set} skips a write: {counts:?}");
        newest.push(*most);
    }
    assert!(newest.is_sorted() && newest[0] < newest[sets - 1], "the host stood still: {newest:?}");
    Ok(())
}
