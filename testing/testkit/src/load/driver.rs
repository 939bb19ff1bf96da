//! Keeps a target's queues full, from one thread.

use std::iter::Peekable;
use std::time::Instant;

use super::payload::Payload;
use super::remote::Measurement;
use super::workload::{Kind, Request};
use super::{Error, Ledger, Pattern, Workload};
use crate::host::{self, Controller, Namespace, Queue};

/// A queue's commands go out in at least this many batches. As one batch they would come back as one,
/// and host and target would take turns to idle.
const BATCHES_IN_FLIGHT: usize = 2;

pub(super) struct Driver<'a> {
    queues: Vec<Queue>,
    /// By queue, then by tag.
    in_flight: Vec<Vec<Option<(Request, Instant)>>>,
    namespace: Namespace,
    ledger: Option<&'a mut Ledger>,
    payload: Payload,
    batch_commands: usize,
    busy_poll: bool,
}

impl<'a> Driver<'a> {
    pub fn new(
        controller: &mut Controller,
        workload: &Workload,
        ledger: Option<&'a mut Ledger>,
    ) -> Result<Self, host::Error> {
        let queues = (0..workload.queues).map(|_| controller.open_queue(workload.depth));
        let queues = queues.collect::<Result<_, _>>()?;
        let longest_bytes = controller.identity().transfer_bytes_max;
        let payload = match workload.pattern {
            Pattern::Random | Pattern::Sequential => Payload::fixed(longest_bytes),
            Pattern::Misaligned => Payload::varied(longest_bytes),
        };
        Ok(Self {
            queues,
            in_flight: vec![vec![None; workload.depth]; workload.queues],
            namespace: controller.namespace()?,
            ledger,
            payload,
            batch_commands: workload.depth.div_ceil(BATCHES_IN_FLIGHT),
            busy_poll: workload.busy_poll,
        })
    }

    /// Runs until the requests or the measurement end, and every command has completed.
    pub fn run(
        &mut self,
        requests: impl Iterator<Item = Request>,
        mut measurement: Option<&mut Measurement>,
    ) -> Result<(), Error> {
        let mut requests = requests.peekable();
        loop {
            let mut progressed = false;
            let is_wanted = measurement.as_mut().is_none_or(|it| it.wants_more(Instant::now()));
            let more = is_wanted && requests.peek().is_some();
            if !more && self.queues.iter().all(Queue::is_idle) {
                return Ok(());
            }
            for queue in 0..self.queues.len() {
                progressed |= more && self.submit_batch(queue, &mut requests)?;
                self.queues[queue].send()?;
                progressed |= self.reap(queue, &mut measurement)?;
            }
            if !progressed && !self.busy_poll {
                Queue::wait(&self.queues)?;
            }
        }
    }

    fn submit_batch(
        &mut self,
        queue: usize,
        requests: &mut Peekable<impl Iterator<Item = Request>>,
    ) -> Result<bool, Error> {
        let now = Instant::now();
        let mut submitted = 0;
        while submitted < self.batch_commands
            && !self.queues[queue].is_full()
            && let Some(request) = requests
                .next_if(|next| self.ledger.as_ref().is_none_or(|ledger| ledger.admits(next)))
        {
            let tag = self.submit(queue, request)?;
            self.in_flight[queue][tag] = Some((request, now));
            submitted += 1;
        }
        Ok(submitted > 0)
    }

    fn submit(&mut self, queue: usize, request: Request) -> Result<usize, host::Error> {
        let Request { kind, offset, bytes } = request;
        let data = self.payload.take(if kind == Kind::Write { bytes as usize } else { 0 });
        if let Some(ledger) = &mut self.ledger {
            ledger.begin(request, data);
        }
        let queue = &mut self.queues[queue];
        match kind {
            Kind::Read => queue.submit(&self.namespace.read(offset, bytes)?, data),
            Kind::Write => queue.submit(&self.namespace.write(offset, bytes)?, data),
            Kind::WriteZeroes => queue.submit(&self.namespace.write_zeroes(offset, bytes)?, data),
            Kind::Deallocate => {
                let (command, range) = self.namespace.deallocate(offset, bytes)?;
                queue.submit(&command, &range)
            }
        }
    }

    fn reap(
        &mut self,
        queue: usize,
        measured: &mut Option<&mut Measurement>,
    ) -> Result<bool, Error> {
        let (in_flight, queue) = (&mut self.in_flight[queue], &mut self.queues[queue]);
        if !queue.receive()? {
            return Ok(false);
        }
        let now = Instant::now();
        while let Some(completion) = queue.next_completion()? {
            completion.check()?;
            let (request, queued) =
                in_flight[completion.tag].take().expect("the tag was submitted");
            if let Some(ledger) = &mut self.ledger {
                ledger.complete(request, completion.data)?;
            }
            if let Some(measurement) = measured {
                measurement.completed(request, now - queued, now);
            }
        }
        Ok(true)
    }
}

impl Drop for Driver<'_> {
    fn drop(&mut self) {
        if let Some(ledger) = &mut self.ledger {
            ledger.abandon();
        }
    }
}
