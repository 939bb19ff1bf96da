//! Deliberate bugs, which show that the simulator can fail. They exist only in its build.

extent_store::deliberate_bugs! {
    cfg(test);
    AnswerReadsUnconfirmed,
    ServeBeforeTheTenantIsFenced,
    IgnoreEpochs,
    AcknowledgeWriteAfterFence,
    GrantBeforeAllHaveClaimed,
    FreeSlotWithWriteInFlight,
    TrustRestoredEtcd,
    TrustRevertedNode,
}
