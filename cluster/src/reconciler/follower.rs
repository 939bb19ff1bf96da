//! Keeps the view up with etcd, for as long as this process may serve as the node.

use crate::kv::Update;
use crate::records::Owner;
use crate::{View, ViewError};

pub(super) struct Follower {
    own: Owner,
    view: View,
    is_blind: bool,
    dismissal: Option<ViewError>,
}

fn cause_to_stop(view: &View, own: Owner) -> Option<ViewError> {
    let is_superseded = view.progress_of(own.node).run != own.run;
    let outdated = view.is_outdated().then_some(ViewError::Replaced);
    outdated.or(is_superseded.then_some(ViewError::Superseded))
}

impl Follower {
    pub fn new(own: Owner, view: View) -> Self {
        let dismissal = cause_to_stop(&view, own);
        Self { own, view, is_blind: dismissal.is_some(), dismissal }
    }

    pub fn view(&self) -> &View {
        &self.view
    }

    /// Whether the view cannot be followed until etcd has been listed again.
    pub fn is_blind(&self) -> bool {
        self.is_blind
    }

    pub fn dismissal(&self) -> Option<&ViewError> {
        self.dismissal.as_ref()
    }

    /// `None` if the update is ignored.
    pub fn apply(&mut self, update: Update) -> Option<Result<(), ViewError>> {
        if !update.is_whole && (update.revision <= self.view.revision || self.is_blind) {
            return None;
        }
        let own_pool = |view: &View| view.nodes.get(&self.own.node).map(|own| own.pool);
        let pool = own_pool(&self.view);
        let applied = self.view.apply(update);
        let is_removed = pool.is_none() || own_pool(&self.view) != pool;
        let cause =
            is_removed.then_some(ViewError::Removed).or(cause_to_stop(&self.view, self.own));
        self.dismissal = self.dismissal.take().or(cause);
        let applied = self.dismissal.clone().map_or(applied, Err);
        self.is_blind = applied.is_err();
        Some(applied)
    }
}
