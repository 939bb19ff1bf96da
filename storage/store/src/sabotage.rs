//! Deliberate bugs, which show that the simulator can fail. They exist only in its build.

/// Declares `Bug`, and where `cfg` holds `PLANTED`, which switches one on for a thread.
#[doc(hidden)]
#[macro_export]
macro_rules! deliberate_bugs {
    (cfg($cfg:meta); $($bug:ident,)*) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub enum Bug {
            $($bug,)*
        }

        #[cfg($cfg)]
        thread_local! {
            pub static PLANTED: std::cell::Cell<Option<Bug>> =
                const { std::cell::Cell::new(None) };
        }

        impl Bug {
            #[cfg($cfg)]
            pub fn is_planted(self) -> bool {
                PLANTED.get() == Some(self)
            }

            #[cfg(not($cfg))]
            pub const fn is_planted(self) -> bool {
                false
            }
        }
    };
}

deliberate_bugs! {
    cfg(any(test, feature = "simulation"));
    CheckpointOntoOneNode,
    FreeWhatTheFallbackNeeds,
    SkipFlushInRecovery,
    SkipMendInRecovery,
    FreeSlotBeforeRootIsDurable,
    FreeSlotWithWriteInFlight,
    AcknowledgeFirstReplica,
    ApplyInCompletionOrder,
    MoveOverNewerWrite,
    SkipReadChecksum,
    ReportSnapshotEarly,
    FreeWhatTheSuccessorShows,
    TrustStaleDisk,
    BelieveHeadersAlone,
    StrikeAbsentReplicas,
    DrainOverLaterWrite,
    ShowPatchUnderLaterWrite,
    ListStruckSlots,
    OverwriteHeldFrame,
    ShowDeferredUnderLaterWrite,
    LeaveJournalEarly,
    SpareUnclaimedPieces,
    FlattenOverAWrite,
    FlattenTheBottomAlone,
    DetachBeforeTheCopyIsStored,
    LookThroughATrim,
}
