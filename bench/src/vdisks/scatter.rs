//! 4K requests on blocks of the caller's choosing.

use anyhow::Result;
use testkit::host::{Controller, Endpoint, Options, Queue};
use testkit::load::Direction;

use super::BLOCK_BYTES;

/// Returns once `blocks` has run out and every request has succeeded.
pub fn scatter(
    endpoint: &Endpoint,
    direction: Direction,
    depth: usize,
    blocks: impl IntoIterator<Item = u64>,
) -> Result<()> {
    let mut controller = Controller::connect(endpoint, &Options::default())?;
    let (namespace, mut queue) = (controller.namespace()?, controller.open_queue(depth)?);
    let mut offsets = blocks.into_iter().map(|block| block * BLOCK_BYTES).fuse();
    loop {
        while let Some(offset) = (!queue.is_full()).then(|| offsets.next()).flatten() {
            match direction {
                Direction::Read => queue.submit(&namespace.read(offset, BLOCK_BYTES)?, &[])?,
                Direction::Write => queue
                    .submit(&namespace.write(offset, BLOCK_BYTES)?, &[1; BLOCK_BYTES as usize])?,
            };
        }
        if queue.is_idle() {
            return Ok(());
        }
        queue.send()?;
        if !queue.receive()? {
            Queue::wait(std::slice::from_ref(&queue))?;
        }
        while let Some(completion) = queue.next_completion()? {
            completion.check()?;
        }
    }
}
