//! What the daemon does unasked: ending fills and removals, and scrubbing on schedule.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use node::control::commands::{disks, vdisks};
use tracing::warn;

use super::members::Members;
use crate::control::ControlHandle;
use crate::system::{spawn, unix_seconds};

const PERIOD: Duration = Duration::from_millis(250);
/// A clock that is set back by less brings on no scrub.
const CLOCK_SLACK_SECONDS: u64 = 3600;

pub fn run(control: &ControlHandle, members: &Arc<Members>, scrubs: ScrubSchedule) {
    loop {
        for id in control.run(disks::review) {
            // A removal waits for the disk's wipe, which must not hold up the rest.
            let members = members.clone();
            if let Err(error) = spawn("disk-removal", move || members.remove_if_empty(id)) {
                warn!("{error:#}");
            }
        }
        control.run(vdisks::discard_stale_imports);
        let last = control.read(|it| it.catalog().contents().last_scrub_unix_seconds);
        if scrubs.due_after(last).is_some_and(|due| due <= unix_seconds()) {
            // What stands in its way shows in `status`, and the next period tries again.
            let _ = control.run(vdisks::scrub);
        }
        thread::sleep(PERIOD);
    }
}

/// The time from one scrub to the next, unless they are off.
#[derive(Clone, Copy)]
pub struct ScrubSchedule(pub Option<Duration>);

impl ScrubSchedule {
    /// After a scrub under a clock that ran ahead, nobody knows how long ago that was.
    pub fn due_after(self, last_unix_seconds: u64) -> Option<u64> {
        let (interval_seconds, now) = (self.0?.as_secs().max(1), unix_seconds());
        let is_ahead = last_unix_seconds > now + CLOCK_SLACK_SECONDS;
        Some(if is_ahead { now } else { last_unix_seconds.saturating_add(interval_seconds) })
    }
}
