//! Gives a machine the past of a pool on its own, so that it joins the cluster with data.

use placement_core::{DiskId, Location};
use rand::{Rng, RngExt};
use store::catalog::VDisk;
use store::simulation::{small_pool, tuned_store};
use store::time::MILLISECOND;
use store::{DiskState, Event};

use crate::control::spec_of;
use crate::hosts::Kind;
use crate::machine::Machine;
use crate::world::World;

const WRITES: u32 = 30;

impl Machine {
    /// The pool is killed after its last write, so that there is a log to replay.
    pub fn fill_own_pool(&mut self, world: &mut World, mut vdisk: VDisk) {
        let pool = small_pool(None, world.settings.group_blocks);
        for (id, disk) in (0..).zip(&self.own_disks) {
            pool.add_disk(DiskId(id), disk.bytes(), Location::default(), DiskState::Active);
        }
        pool.allow_allocation();
        let (config, tuning) = (world.settings.config.clone(), world.settings.tuning);
        let mut store = tuned_store(pool, config, tuning, world.random.next_u64(), 0);
        let key = store.open_volume(spec_of(&vdisk, 1), vdisk.root.clone());
        let (mut writes_left, mut is_ready) = (world.random.random_range(1..WRITES), false);
        for now_ns in (0..).step_by(MILLISECOND as usize) {
            if std::mem::take(&mut is_ready) {
                let Some(left) = writes_left.checked_sub(1) else { break };
                writes_left = left;
                let blocks = world.any_blocks();
                let (tag, op) = world.hosts.begin(vdisk.id, Kind::Write, blocks, 0);
                let node::shard::Transfer::Write { offset, data } = op else { unreachable!() };
                let data = block::Buf::copy_from(&data);
                store.submit(key, tag, block::BlockOp::Write { offset, data });
            }
            store.run(now_ns);
            while let Some(mut request) = store.poll_disk_request() {
                let disk = &mut self.own_disks[request.disk.0 as usize];
                let result = disk.execute(&mut request.op, &mut world.random);
                store.handle_disk_completion(request.token, request.op, result, now_ns);
            }
            store.drain_completions(|_, tag, result| {
                world.hosts.answer(tag, result.map(|_| Vec::new()), 0);
                is_ready = true;
            });
            match store.poll_event() {
                Some(Event::CommitRoot { root, .. }) => {
                    vdisk.root = root;
                    store.handle_root_committed(key);
                }
                event => is_ready |= event.is_some(),
            }
        }
        self.own_vdisks.push(vdisk);
    }
}
