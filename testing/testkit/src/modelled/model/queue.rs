//! When each request is done: several servers behind one line.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use smart_default::SmartDefault;

use crate::modelled::Speed;

/// Times are from any fixed start.
#[derive(SmartDefault)]
pub(super) struct Queue<T> {
    #[default(Speed::REFERENCE)]
    speed: Speed,
    hung: bool,
    /// Nothing is done before this, however long ago it was due.
    woke_at: Duration,
    /// Requests that need no server, held only by a hang.
    instant: VecDeque<T>,
    waiting: VecDeque<Waiting<T>>,
    /// By when they are due, then by the order in which they started.
    serving: BTreeMap<(Duration, u64), T>,
    started: u64,
    /// When each idle server finished its last request, earliest first.
    idle_since: VecDeque<Duration>,
}

struct Waiting<T> {
    request: T,
    bytes: u64,
    arrived_at: Duration,
}

impl<T> Queue<T> {
    pub fn new(speed: Speed) -> Self {
        Self { speed, ..Self::default() }
    }

    /// The arrival may be in the past, but no server then does two things at once.
    pub fn push(&mut self, arrived_at: Duration, bytes: u64, request: T) {
        self.waiting.push_back(Waiting { request, bytes, arrived_at });
        self.start_waiting(arrived_at);
    }

    pub fn push_instant(&mut self, request: T) {
        self.instant.push_back(request);
    }

    /// Requests already being served keep their time.
    pub fn set_speed(&mut self, now: Duration, speed: Speed) {
        self.speed = speed;
        self.start_waiting(now);
    }

    pub fn hang(&mut self) {
        self.hung = true;
    }

    pub fn wake(&mut self, now: Duration) {
        if std::mem::take(&mut self.hung) {
            self.woke_at = now;
            self.start_waiting(now);
        }
    }

    pub fn len(&self) -> usize {
        self.instant.len() + self.waiting.len() + self.serving.len()
    }

    pub fn next_due(&self) -> Option<Duration> {
        if self.hung {
            return None;
        }
        if !self.instant.is_empty() {
            return Some(self.woke_at);
        }
        self.serving.first_key_value().map(|(&(due, _), _)| due.max(self.woke_at))
    }

    pub fn pop_due(&mut self, now: Duration) -> Option<T> {
        let due = self.next_due().filter(|&due| due <= now)?;
        self.instant.pop_front().or_else(|| {
            let (_, request) = self.serving.pop_first()?;
            self.idle_since.push_back(due);
            // From when it was due, so that a late caller costs the disk no throughput.
            self.start_waiting(due);
            Some(request)
        })
    }

    /// Takes out the requests being served, and all the others.
    pub fn drain(&mut self) -> (Vec<T>, Vec<T>) {
        let serving = std::mem::take(&mut self.serving).into_values().collect();
        let waiting = self.waiting.drain(..).map(|waiting| waiting.request);
        (serving, waiting.chain(self.instant.drain(..)).collect())
    }

    fn start_waiting(&mut self, free_at: Duration) {
        while !self.hung
            && self.serving.len() < self.speed.parallelism
            && let Some(Waiting { request, bytes, arrived_at }) = self.waiting.pop_front()
        {
            let idle_since = self.idle_since.pop_front().unwrap_or_default();
            let due = free_at.max(arrived_at).max(idle_since) + self.speed.service_time(bytes);
            self.started += 1;
            self.serving.insert((due, self.started), request);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ms(count: u64) -> Duration {
        Duration::from_millis(count)
    }

    fn queue_of(requests: u32, speed: Speed) -> Queue<u32> {
        let mut queue = Queue::new(speed);
        (0..requests).for_each(|request| queue.push(ms(0), 4096, request));
        queue
    }

    /// Each request, and the millisecond in which it is done.
    fn run(queue: &mut Queue<u32>) -> Vec<(u32, u128)> {
        std::iter::from_fn(|| {
            let due = queue.next_due()?;
            Some((queue.pop_due(due)?, due.as_millis()))
        })
        .collect()
    }

    #[test]
    fn the_reference_disk_does_8000_requests_a_second_at_depth_8_and_above() {
        for (depth, expected) in [(1, 1000), (4, 4000), (8, 8000), (32, 8000)] {
            let mut queue = queue_of(depth, Speed::REFERENCE);
            let mut done = 0;
            while let Some(now) = queue.next_due().filter(|&due| due <= ms(1000)) {
                let request = queue.pop_due(now).unwrap();
                queue.push(now, 4096, request);
                done += 1;
            }
            assert_eq!(done, expected, "depth {depth}");
        }
    }

    #[test]
    fn nothing_is_done_early_and_a_late_caller_delays_nothing_else() {
        let mut queue = queue_of(2, Speed::new(ms(10), 1));
        assert_eq!(queue.pop_due(ms(9)), None);
        assert_eq!(queue.pop_due(ms(15)), Some(0));
        assert_eq!(queue.next_due(), Some(ms(20)));
    }

    #[test]
    fn an_arrival_in_the_past_cannot_make_a_server_faster() {
        let mut queue = queue_of(1, Speed::new(ms(10), 1));
        assert_eq!(queue.pop_due(ms(10)), Some(0));
        queue.push(ms(7), 4096, 1);
        assert_eq!(run(&mut queue), [(1, 20)]);
    }

    #[test]
    fn a_small_request_overtakes_a_large_one() {
        let mut queue = Queue::new(Speed::new(ms(1), 2).with_time_per_mib(ms(4)).slowed(2));
        queue.push(ms(0), 1 << 20, 0);
        queue.push(ms(0), 1 << 18, 1);
        assert_eq!(run(&mut queue), [(1, 4), (0, 10)]);
    }

    #[test]
    fn a_new_speed_applies_to_requests_not_yet_started() {
        let mut wider = queue_of(3, Speed::new(ms(10), 1));
        wider.set_speed(ms(2), Speed::new(ms(1), 2));
        assert_eq!(run(&mut wider), [(1, 3), (2, 4), (0, 10)]);

        let mut narrower = queue_of(4, Speed::new(ms(1), 2));
        narrower.set_speed(ms(0), Speed::new(ms(20), 1));
        assert_eq!(run(&mut narrower), [(0, 1), (1, 1), (2, 21), (3, 41)]);
    }

    #[test]
    fn a_hang_holds_everything_and_its_time_is_not_made_up() {
        let mut queue = queue_of(2, Speed::new(ms(1), 1));
        queue.hang();
        queue.push_instant(9);
        assert_eq!((queue.pop_due(ms(50)), queue.len()), (None, 3));
        queue.wake(ms(100));
        assert_eq!(run(&mut queue), [(9, 100), (0, 100), (1, 101)]);
    }
}
