//! Says which step the owners of a set's members take next, and what has come of it.

use std::collections::BTreeMap;

use api::{
    Error, MAX_SET_VDISKS, Result, SetPart, SetStep, SetView, bail, check_name, ensure, err,
};
use cluster::records::NodeNumber;

use crate::control::Task;
use crate::control::commands::nodes::{Location, locate};

/// Checks the names, and finds the owners.
pub async fn plan(task: Task, vdisks: Vec<String>, snapshot: String) -> Result<Coordinator> {
    check_name(&snapshot, "snapshot")?;
    let count = vdisks.len();
    ensure!(
        (1..=MAX_SET_VDISKS).contains(&count),
        InvalidArgument,
        "one snapshot can cover 1 to {MAX_SET_VDISKS} vDisks, not {count}"
    );
    if let Some(index) = (0..count).find(|&index| vdisks[..index].contains(&vdisks[index])) {
        bail!(InvalidArgument, "vDisk {} is named twice", vdisks[index]);
    }
    let (set, mut parts) = (SetView { uuid: task.new_uuid(), vdisks: count }, BTreeMap::new());
    for vdisk in vdisks {
        let owner = match locate(task.clone(), vdisk.clone(), false).await? {
            Location::Here(_) => None,
            Location::At(node) => Some(node),
        };
        let new = || SetPart { set, snapshot: snapshot.clone(), vdisks: Vec::new() };
        parts.entry(owner).or_insert_with(new).vdisks.push(vdisk);
    }
    Ok(Coordinator { parts, step: Some(SetStep::Prepare), failure: None })
}

#[derive(getset::CopyGetters, getset::Getters)]
pub struct Coordinator {
    /// By owner. `None` is this node.
    #[getset(get = "pub")]
    parts: BTreeMap<Option<NodeNumber>, SetPart>,
    /// For all owners at once. `None` when the command has ended.
    #[getset(get_copy = "pub")]
    step: Option<SetStep>,
    failure: Option<(SetStep, Error)>,
}

impl Coordinator {
    /// In the order of the parts. An owner that has given no answer counts as having failed.
    pub fn handle_answers(&mut self, answers: Vec<Result<()>>) {
        assert_eq!(answers.len(), self.parts.len());
        let step = self.step.expect("only a step has answers");
        if step == SetStep::Undo {
            self.step = None;
            return self.note_leftovers(&answers);
        }
        self.failure = answers.into_iter().find_map(Result::err).map(|error| (step, error));
        self.step = match step {
            _ if self.failure.is_some() => Some(SetStep::Undo),
            SetStep::Prepare => Some(SetStep::Cut),
            SetStep::Cut => Some(SetStep::Release),
            SetStep::Release => Some(SetStep::List),
            SetStep::List | SetStep::Undo => None,
        };
    }

    /// An owner drops by itself what it has not been told to list.
    fn note_leftovers(&mut self, undone: &[Result<()>]) {
        let Some((SetStep::List, error)) = &mut self.failure else { return };
        let doubtful = self.parts.values().zip(undone).filter(|(_, it)| it.is_err());
        let names = doubtful.flat_map(|(SetPart { snapshot, vdisks, .. }, _)| {
            vdisks.iter().map(move |vdisk| format!("{vdisk}@{snapshot}"))
        });
        let names = Vec::from_iter(names).join(", ");
        if !names.is_empty() {
            *error = err!(
                Unavailable,
                "{error}; part of the set may be left, so look for and delete {names}"
            );
        }
    }

    /// # Panics
    /// If a step is still to be taken.
    pub fn outcome(self) -> Result<()> {
        assert!(self.step.is_none());
        self.failure.map_or(Ok(()), |(_, error)| Err(error))
    }
}
