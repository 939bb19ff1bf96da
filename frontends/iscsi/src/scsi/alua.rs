//! Implicit asymmetric access (SPC-4 5.16). Each node is one port, in a group of its own, and both
//! have the node's number.

use getset::{CopyGetters, Setters};
use vdisk::Paths;

use super::{Cdb, Disk, Nexus, Sense, check_field, with_length};

#[derive(CopyGetters, Setters)]
pub(crate) struct Alua {
    #[getset(get_copy = "pub")]
    node: u16,
    /// Whether this node has given up waiting for an owner.
    #[getset(get_copy = "pub", set = "pub")]
    is_stranded: bool,
    /// In order, and with this one among them.
    nodes: Vec<u16>,
    owner: Option<u16>,
}

impl Alua {
    pub fn new(node: u16) -> Self {
        Self { node, is_stranded: false, nodes: vec![node], owner: None }
    }

    /// Returns whether that is a change.
    pub fn set_paths(&mut self, paths: Paths) -> bool {
        let Paths { mut nodes, owner } = paths;
        nodes.extend(owner.into_iter().chain([self.node]));
        nodes.sort_unstable();
        nodes.dedup();
        let is_change = (&nodes, owner) != (&self.nodes, self.owner);
        (self.nodes, self.owner) = (nodes, owner);
        is_change
    }

    fn describe_group(&self, node: u16) -> [u8; 12] {
        const OPTIMIZED: u8 = 0;
        const NON_OPTIMIZED: u8 = 1;
        const AN_SUP_AO_SUP: u8 = 0b11;
        const CHANGED_IMPLICITLY: u8 = 2;
        let state = if self.owner == Some(node) { OPTIMIZED } else { NON_OPTIMIZED };
        let [high, low] = node.to_be_bytes();
        [state, AN_SUP_AO_SUP, high, low, 0, CHANGED_IMPLICITLY, 0, 1, 0, 0, high, low]
    }
}

pub(super) fn report_groups(cdb: &Cdb, disk: &Disk, nexus: &mut Nexus) -> Result<Vec<u8>, Sense> {
    const EXTENDED: u8 = 1;
    let format = cdb[1] >> 5;
    check_field(1, format <= EXTENDED)?;
    nexus.set_uses_alua(true);
    let mut data = Vec::new();
    if format == EXTENDED {
        // No group is ever in transition, so no time is given for that.
        data.extend([EXTENDED << 4, 0, 0, 0]);
    }
    if let Some(alua) = &disk.alua {
        data.extend(alua.nodes.iter().flat_map(|&node| alua.describe_group(node)));
    }
    Ok(with_length(&data))
}
