//! Runs independent simulations on all cores.

use std::sync::Mutex;
use std::{iter, thread};

/// A large simulation takes some hundred MiB.
const MAX_THREADS: usize = 8;

/// The results keep the order of the jobs.
pub fn map<J: Send, R: Send>(
    jobs: impl IntoIterator<Item = J>,
    run: impl Fn(J) -> R + Sync,
) -> Vec<R> {
    let (jobs, mut results): (Vec<_>, Vec<_>) = jobs.into_iter().map(|job| (job, None)).unzip();
    let queue = Mutex::new(jobs.into_iter().zip(&mut results));
    let take = || queue.lock().expect("no job runs under the lock").next();
    let work = || iter::from_fn(take).for_each(|(job, result)| *result = Some(run(job)));
    let threads = thread::available_parallelism().map_or(1, usize::from).min(MAX_THREADS);
    thread::scope(|scope| (0..threads).for_each(|_| _ = scope.spawn(work)));
    results.into_iter().flatten().collect()
}
