//! Whether this is root, and how tests that need it behave without it.

use std::io::Write;

pub fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

/// Whether a test that needs root can run. Without root it says so, and under `CI=true` it panics.
pub fn root_or_skip(test: &str) -> bool {
    if is_root() {
        return true;
    }
    assert!(std::env::var("CI").as_deref() != Ok("true"), "{test} needs root, and CI must run it");
    // Straight to the stream, because the test harness hides `eprintln!` for a passing test.
    let _ = writeln!(std::io::stderr(), "SKIPPED {test}: it needs root");
    false
}

/// Runs `act` on a thread of that user's, who then owns the sockets that it makes. It needs root.
pub fn as_user<T: Send>(user: u32, act: impl FnOnce() -> T + Send) -> T {
    let become_and_act = || {
        rustix::thread::set_thread_uid(rustix::process::Uid::from_raw(user)).expect("this is root");
        act()
    };
    std::thread::scope(|scope| scope.spawn(become_and_act).join().expect("it has not panicked"))
}
