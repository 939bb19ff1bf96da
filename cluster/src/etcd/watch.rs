//! One watch of the prefix, at one member, for as long as it lasts.

use std::ops::ControlFlow;
use std::time::Duration;

use serde_json::json;

use super::Cause;
use super::endpoint::{Endpoint, Timeout};
use super::wire::{EventKind, Prefix, Watched};
use crate::kv::{Revision, Update};

/// The gateway cannot be asked for a sign of life within a watch, so a dead connection looks like
/// a quiet one. A watch that is silent for this long is therefore opened afresh.
const SILENCE: Duration = Duration::from_secs(2);

/// Why a watch ended.
pub enum End {
    Stopped,
    Silent,
    /// etcd no longer has the history that leads on from our revision.
    HistoryLost,
    Cancelled(Cause),
    Failed(Cause),
}

/// Reports the changes after `known`, and moves that on.
pub fn watch(
    prefix: &Prefix,
    endpoint: &Endpoint,
    known: &mut Revision,
    mut on_update: impl FnMut(Update) -> ControlFlow<()>,
) -> End {
    // It starts with the revision that we have, not the next: a compaction at exactly the
    // first revision of a watch can drop that revision's deletions without a word.
    let request = json!({ "create_request": {
        "key": prefix.start(),
        "range_end": prefix.end(),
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
            .map(|event| prefix.change(event.kv, event.kind == EventKind::Delete))
            .filter(|change| change.revision > *known)
            .collect();
        let is_repeat = has_events && changes.is_empty();
        *known = changes.last().map_or(*known, |change| change.revision);
        if !is_repeat && on_update(Update { is_whole: false, changes, revision: *known }).is_break()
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
