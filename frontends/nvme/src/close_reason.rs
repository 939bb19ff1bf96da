//! Why a connection ends.

use crate::auth::AuthFailure;
use crate::connect::Refusal;

/// Why the target ends a connection. `E` is the transport's error.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum CloseReason<E> {
    #[error("protocol error: {0}")]
    Protocol(E),
    #[error("Connect refused: {0}")]
    Refused(#[from] Refusal),
    #[error("authentication failed: {0}")]
    Authentication(#[from] AuthFailure),
    #[error("the host reported fatal error status {fes:#x}, information {fei:#x}")]
    TerminatedByHost { fes: u16, fei: u32 },
    #[error("the host's keep-alive timer expired")]
    KeepAliveExpired,
    #[error("the controller's admin queue is gone")]
    AdminQueueLost,
    #[error("the host reset the controller")]
    ControllerReset,
    #[error("the host shut the controller down")]
    ControllerShutdown,
    #[error("the host connected this queue anew")]
    Replaced,
    #[error("the subsystem is no longer served")]
    SubsystemClosed,
}

impl<E: std::error::Error + 'static> vdisk::frontend::CloseReason for CloseReason<E> {
    fn is_routine(&self) -> bool {
        use CloseReason::*;
        matches!(self, AdminQueueLost | ControllerReset | ControllerShutdown | SubsystemClosed)
    }
}
