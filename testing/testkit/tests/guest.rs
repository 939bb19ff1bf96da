//! The guest that other tests attach from.

use std::fs;
use std::io::Write;
use std::net::TcpListener;

use anyhow::Result;
use testkit::guest::{Guest, HOST_ADDRESS, PrivateNetwork};
use testkit::privileges::root_or_skip;

#[test]
fn steps_report_their_outcome_and_reach_only_the_private_loopback() -> Result<()> {
    if !root_or_skip("the guest's own test") {
        return Ok(());
    }
    let network = PrivateNetwork::enter()?;
    let interfaces = fs::read_to_string("/proc/thread-self/net/dev")?;
    assert!(interfaces.contains("lo:") && !interfaces.contains("eth"), "{interfaces}");
    let file = tempfile::NamedTempFile::new()?;
    let mut guest = Guest::boot(&network)?;

    let step = guest.run("echo out; echo err >&2; (exit 7) | cat; echo unreached")?;
    assert_eq!((step.status, &*step.stdout, &*step.stderr), (7, "out\n", "err\n"));
    assert!(guest.check("false").is_err());
    guest.check("modprobe nvme-tcp; test -c /dev/nvme-fabrics")?;

    guest.check(&format!("echo changed > {}", file.path().display()))?;
    assert_eq!(fs::read_to_string(&file)?, "");

    let listener = TcpListener::bind("127.0.0.1:0")?;
    let port = listener.local_addr()?.port();
    std::thread::spawn(move || listener.accept()?.0.write_all(b"hello"));
    assert_eq!(guest.check(&format!("cat < /dev/tcp/{HOST_ADDRESS}/{port}"))?, "hello");
    Ok(())
}
