//! Deliberate bugs, which show that the simulator can fail. They exist only in its build.

store::deliberate_bugs! {
    cfg(any(test, feature = "simulation"));
    AnswerReadsUnconfirmed,
    ServeBeforeThePrimaryIsFenced,
    IgnoreEpochs,
    AcknowledgeWriteAfterFence,
    GrantBeforeAllHaveClaimed,
    FreeSlotWithWriteInFlight,
    TrustRestoredEtcd,
    TrustRevertedNode,
    RenameWithoutGuard,
    ActBeforeTheRecordsAreCopied,
    ActOnOwnCopyAlone,
    ActOnOwnInterimRootAlone,
    OpenBeforeInterimRootsAreIn,
}
