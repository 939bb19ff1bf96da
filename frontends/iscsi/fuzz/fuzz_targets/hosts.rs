//! Logins, discovery and sessions, steered by the fuzzer's bytes through the tests' own host.

#![no_main]

#[allow(dead_code, reason = "the protocol tests use the rest")]
#[path = "../../tests/protocol/host/mod.rs"]
mod host;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    host::run_chaos(bytes);
});
