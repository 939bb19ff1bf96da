//! How many connections a crowded shard reads from.
//!
//! Thousands of requests taken in together go through each step together, and have left the
//! processor's caches before the next. So a shard with that much to do leaves input in the sockets,
//! and takes it in as its requests end. It holds nothing back while it has time to spare.

/// Connections to the whole node. Another gets in only if one gives way.
pub const MAX_CONNECTIONS: u64 = 4096;
/// With more requests in the store, connections begin to take turns.
const CROWD_REQUESTS: u32 = 512;
/// They go on until fewer than these have waited, for `CROWD_NS`.
const CROWD_CONNECTIONS: usize = 8;
const CROWD_NS: u64 = 100_000_000;
/// More is taken in once the store has fewer requests than these.
const LOW_REQUESTS: u32 = 128;
const BATCH_REQUESTS: f32 = 32.0;
/// However busy the shard is, one in so many waiting connections is read in each period. So a
/// keep-alive waits for less than a second.
const MIN_SHARE: usize = 128;
const MIN_SHARE_PERIOD_NS: u64 = 1_000_000;

/// What a turn leaves behind.
#[derive(Clone, Copy)]
pub struct Backlog {
    pub was_idle: bool,
    /// How many the hosts have ever made.
    pub requests_made: u64,
    pub requests_in_store: u32,
    /// Those with input.
    pub waiting_connections: usize,
}

#[derive(Default)]
pub struct Intake {
    crowded_until_ns: u64,
    /// Up to this time the waiting connections have had their share.
    served_until_ns: u64,
    receives_in_turn: u32,
    requests_made: u64,
    /// A running mean.
    requests_per_receive: f32,
}

impl Intake {
    #[inline]
    pub fn note_receive(&mut self) {
        self.receives_in_turn += 1;
    }

    /// Whether a connection must wait its turn for its next input.
    #[inline]
    pub fn is_crowded(&self, now_ns: u64) -> bool {
        now_ns < self.crowded_until_ns
    }

    /// Call after each turn. Returns how many of the waiting connections to read from.
    pub fn end_turn(&mut self, backlog: Backlog, now_ns: u64) -> usize {
        let Backlog { was_idle, requests_made, requests_in_store, waiting_connections } = backlog;
        let made = requests_made - std::mem::replace(&mut self.requests_made, requests_made);
        if let receives @ 1.. = std::mem::take(&mut self.receives_in_turn) {
            let mean = made as f32 / receives as f32;
            self.requests_per_receive += (mean - self.requests_per_receive) / 4.0;
        }
        if requests_in_store > CROWD_REQUESTS || waiting_connections >= CROWD_CONNECTIONS {
            self.crowded_until_ns = now_ns + CROWD_NS;
        }
        if waiting_connections == 0 {
            self.served_until_ns = now_ns;
            return 0;
        }
        let periods = (now_ns - self.served_until_ns) / MIN_SHARE_PERIOD_NS;
        let mut count = periods as usize * waiting_connections.div_ceil(MIN_SHARE);
        self.served_until_ns += periods * MIN_SHARE_PERIOD_NS;
        if was_idle || requests_in_store < LOW_REQUESTS {
            count =
                count.max((BATCH_REQUESTS / self.requests_per_receive.max(1.0)).ceil() as usize);
            self.served_until_ns = now_ns;
        }
        count.min(waiting_connections)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BUSY: Backlog = Backlog {
        was_idle: false,
        requests_made: 0,
        requests_in_store: LOW_REQUESTS,
        waiting_connections: 200,
    };

    #[test]
    fn connections_take_turns_only_while_there_is_a_crowd() {
        let (mut intake, quiet) = (Intake::default(), Backlog { waiting_connections: 0, ..BUSY });
        intake.end_turn(Backlog { requests_in_store: 256, ..quiet }, 0);
        assert!(!intake.is_crowded(0), "one deep queue is no crowd");
        intake.end_turn(Backlog { requests_in_store: 8192, ..quiet }, 0);
        assert!(intake.is_crowded(0));
        intake.end_turn(BUSY, CROWD_NS);
        assert!(intake.is_crowded(CROWD_NS));
        intake.end_turn(quiet, 2 * CROWD_NS);
        assert!(!intake.is_crowded(2 * CROWD_NS));
    }

    #[test]
    fn a_batch_comes_in_when_requests_or_work_run_low() {
        for (depth, connections) in [(1, 32), (7, 5), (128, 1)] {
            let (mut intake, mut busy) = (Intake::default(), BUSY);
            for _ in 0..50 {
                intake.note_receive();
                busy.requests_made += depth;
                assert_eq!(intake.end_turn(busy, 0), 0);
            }
            assert_eq!(intake.end_turn(Backlog { was_idle: true, ..busy }, 0), connections);
            assert_eq!(intake.end_turn(Backlog { requests_in_store: 9, ..busy }, 0), connections);
        }
    }

    #[test]
    fn the_last_in_line_is_read_within_a_second_however_busy_the_shard_is() {
        for turn_ns in [10_000, 1_900_000, 50_000_000] {
            let (mut intake, mut now_ns) = (Intake::default(), 0);
            let mut waiting_connections = MAX_CONNECTIONS as usize;
            while waiting_connections > 0 {
                now_ns += turn_ns;
                waiting_connections -=
                    intake.end_turn(Backlog { waiting_connections, ..BUSY }, now_ns);
            }
            assert!(now_ns < 1_000_000_000, "{now_ns} ns with turns of {turn_ns}");
        }
    }
}
