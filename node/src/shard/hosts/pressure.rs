//! What a shard does once its connections have spent the memory budget.

use std::time::Duration;

use super::{Connection, ExportKey, Hosts, Role};
use crate::shard::io::Io;

/// How long a host may hold memory and move no data while others are slowed, and while they wait.
const TIMEOUT_WHEN_SPENT: Duration = Duration::from_secs(30);
const TIMEOUT_WHEN_EXHAUSTED: Duration = Duration::from_secs(2);

impl<I: Io> Hosts<I> {
    /// Lets the connections draw on the reserve, beginning where the last round ran out. Returns an
    /// export that has work as a result.
    pub(super) fn give_turns(&mut self) -> Option<ExportKey> {
        if !self.budget.begin_turns() {
            return None;
        }
        for key in (self.next_turn..self.connections.capacity()).chain(0..self.next_turn) {
            let Some(Connection { role: Role::Attached(it), .. }) = self.connections.get(key)
            else {
                continue;
            };
            let (export, address) = (it.export, it.address);
            self.export(export).take_turn(address);
            if self.budget.is_exhausted() {
                self.budget.note_waiters();
                self.next_turn = key + 1;
                break;
            }
        }
        self.touched.pop()
    }

    /// A host that comes back to life connects again, and repeats its commands.
    pub(super) fn drop_stuck_hosts(&mut self, now_ns: u64) {
        let timeout = match (self.budget.is_spent(), self.budget.is_exhausted()) {
            (false, _) => return,
            (true, false) => TIMEOUT_WHEN_SPENT,
            (true, true) => TIMEOUT_WHEN_EXHAUSTED,
        };
        let mut stuck = Vec::new();
        for (key, Connection { link, role }) in &mut self.connections {
            let Role::Attached(it) = role else { continue };
            // While input is held back, the data may be waiting behind it.
            let owes_data =
                link.unread().is_empty() && self.exports[it.export].awaits_data(it.address);
            let seems_stuck = (link.is_sending() || owes_data)
                && link.idleness().is_some_and(|idle| {
                    idle.sending >= timeout && (link.is_sending() || idle.receiving >= timeout)
                });
            // At one look, a send may just not have reached the kernel yet.
            let last_ns = std::mem::replace(&mut it.seemed_stuck_ns, seems_stuck.then_some(now_ns));
            if seems_stuck && last_ns.is_some_and(|it| now_ns - it < timeout.as_nanos() as u64) {
                stuck.push((key, link.peer()));
            }
        }
        for (key, peer) in stuck {
            let seconds = timeout.as_secs();
            self.warn_of(
                peer,
                format_args!(
                    "it holds memory that other hosts need, and has moved no data for {seconds} s"
                ),
            );
            self.disconnect(key, now_ns);
        }
    }
}
