//! Follows the prefix through lost connections, lost members and compactions.

use std::convert::Infallible;
use std::ops::ControlFlow::{self, Break};
use std::time::Duration;
use std::{mem, thread};

use serde_json::json;

use super::endpoint::{Endpoint, Timeout};
use super::wire::{EventKind, Watched};
use super::{Cause, Client, Error};
use crate::kv::{Revision, Update};

/// The gateway cannot be asked for a sign of life within a watch, so a dead connection looks like
/// a quiet one. A watch that is silent for this long is therefore opened afresh.
const SILENCE: Duration = Duration::from_secs(2);

const TRANSIENT_PAUSE: Duration = Duration::from_millis(200);
const LASTING_PAUSE: Duration = Duration::from_secs(1);

/// Why a watch ended.
enum End {
    Stopped,
    Silent,
    /// etcd no longer has the history that leads on from our revision.
    HistoryLost,
    Cancelled(Cause),
    Failed(Cause),
}

impl Client {
    /// Reports every key, then every change, until `on_update` breaks. It reports errors and goes
    /// on. A whole update comes again whenever changes may have been missed.
    ///
    /// An update without changes comes each time the watch is opened: after an error, to show that
    /// etcd is back, and every 2 s while nothing happens.
    pub fn follow(&self, mut on_update: impl FnMut(Result<Update, Error>) -> ControlFlow<()>) {
        let Break(()) = self.follow_until_break(&mut on_update);
    }

    fn follow_until_break(
        &self,
        on_update: &mut impl FnMut(Result<Update, Error>) -> ControlFlow<()>,
    ) -> ControlFlow<(), Infallible> {
        let (mut known, mut was_cancelled) = (None, false);
        loop {
            let error = match &mut known {
                None => match self.list() {
                    Ok(update) => {
                        known = Some(update.revision);
                        on_update(Ok(update))?;
                        continue;
                    }
                    Err(error) => error,
                },
                Some(revision) => {
                    let (index, endpoint) = self.gateway.preferred();
                    let end = self.watch(endpoint, revision, |update| {
                        was_cancelled = false;
                        on_update(Ok(update))
                    });
                    match end {
                        End::Stopped => return Break(()),
                        End::Silent => continue,
                        End::HistoryLost => {
                            known = None;
                            thread::sleep(TRANSIENT_PAUSE);
                            continue;
                        }
                        End::Cancelled(cause) => {
                            // A list renews a stale token, which etcd 3.4.16 calls a lack of
                            // permission. So only a second cancellation is worth a report.
                            known = None;
                            if !mem::replace(&mut was_cancelled, true) {
                                continue;
                            }
                            self.gateway.blame(index, cause)
                        }
                        End::Failed(cause) => self.gateway.blame(index, cause),
                    }
                }
            };
            let pause = if error.is_transient() { TRANSIENT_PAUSE } else { LASTING_PAUSE };
            on_update(Err(error))?;
            thread::sleep(pause);
        }
    }

    fn watch(
        &self,
        endpoint: &Endpoint,
        known: &mut Revision,
        mut on_update: impl FnMut(Update) -> ControlFlow<()>,
    ) -> End {
        // It starts with the revision that we have, not the next: a compaction at exactly the
        // first revision of a watch can drop that revision's deletions without a word.
        let request = json!({ "create_request": {
            "key": self.prefix.start(),
            "range_end": self.prefix.end(),
            "start_revision": known.to_string(),
        }});
        let opened = endpoint.request("watch", &request.to_string(), Timeout::Silence(SILENCE));
        let (mut message, mut rest): (Watched, _) = match opened {
            Ok(opened) => opened,
            Err(failure) => return End::Failed(failure.cause),
        };
        // This member lags, or etcd was restored from a backup.
        if !message.canceled && message.header.revision < *known {
            return End::HistoryLost;
        }
        loop {
            if message.compact_revision != 0 {
                return End::HistoryLost;
            }
            if message.canceled {
                return End::Cancelled(Cause::from_status(0, &message.cancel_reason));
            }
            // etcd never splits a revision between messages unless asked to. The header's revision
            // is no measure of progress, since it runs ahead while a watch catches up.
            let has_events = !message.events.is_empty();
            let changes: Vec<_> = (message.events.into_iter())
                .map(|event| self.prefix.change(event.kv, event.kind == EventKind::Delete))
                .filter(|change| change.revision > *known)
                .collect();
            let is_repeat = has_events && changes.is_empty();
            *known = changes.last().map_or(*known, |change| change.revision);
            if !is_repeat
                && on_update(Update { is_whole: false, changes, revision: *known }).is_break()
            {
                return End::Stopped;
            }
            message = match endpoint.next(&mut rest) {
                Ok(message) => message,
                Err(Cause::TimedOut) => return End::Silent,
                Err(cause) => return End::Failed(cause),
            };
        }
    }
}
