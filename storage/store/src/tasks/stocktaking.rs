//! Counts every group's garbage and missing replicas, after each checkpoint and change of disks.

use super::{STEPS_PER_TURN, Task};

pub(super) async fn run(task: Task) {
    let mut counted = None;
    loop {
        let ids = task.until_serving(|volume, shard| {
            let now = Some((volume.durable, shard.pool_version, volume.spec.replicas));
            (std::mem::replace(&mut counted, now) != now).then(|| volume.table.ids())
        });
        for (step, id) in ids.await.enumerate() {
            if step % STEPS_PER_TURN == STEPS_PER_TURN - 1 {
                task.pause().await;
            }
            task.with(|volume, shard| volume.take_stock_of(shard, id));
        }
    }
}
