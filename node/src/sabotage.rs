//! Deliberate bugs, which show that the simulator can fail. They exist only in its build.

store::deliberate_bugs! {
    cfg(feature = "simulation");
    CutWithoutHold,
    TrustLapsedHold,
    ForgetClonesElsewhere,
}
