//! An iSCSI host that breaks the rules is turned away, while hosts on both protocols carry on.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use testkit::iscsi_host::{Endpoint, Error, LoginStatus, Session};

use crate::host::{Host, Protocol};
use crate::rig::{MIB, Rig};

/// Reached only by a test that fails.
const TIMEOUT: Duration = Duration::from_secs(90);

struct Scene {
    rig: Rig,
    bystanders: [Host; 2],
    seed: u8,
}

impl Scene {
    fn new() -> Result<Self> {
        let rig = Rig::in_memory(MIB)?;
        let bystanders = Protocol::BOTH.map(|it| rig.attach(it.host(1), "v").unwrap());
        Ok(Self { rig, bystanders, seed: 0 })
    }

    fn check_bystanders(&mut self) {
        for host in &mut self.bystanders {
            self.seed = self.seed.wrapping_add(1);
            host.assert_works(self.seed);
        }
    }

    fn open(&self, first_bytes: &[u8]) -> Result<TcpStream> {
        let mut socket = TcpStream::connect(self.rig.loopback(Protocol::Iscsi))?;
        socket.set_read_timeout(Some(Duration::from_millis(200)))?;
        socket.write_all(first_bytes)?;
        Ok(socket)
    }

    /// All that arrives before the target hangs up. Meanwhile the socket gets `drip` now and then.
    fn await_close(&mut self, mut socket: TcpStream, drip: &[u8]) -> Result<Vec<u8>> {
        let (start, mut received) = (Instant::now(), Vec::new());
        while socket.read_to_end(&mut received).is_err_and(|it| it.kind() == ErrorKind::WouldBlock)
        {
            ensure!(start.elapsed() < TIMEOUT, "the target keeps the connection open");
            self.check_bystanders();
            let _ = socket.write_all(drip);
        }
        self.check_bystanders();
        Ok(received)
    }

    fn log_in(&self, vdisk: &str, digests: bool) -> Result<Session, Error> {
        let mut options = Protocol::Iscsi.host(2).iscsi_options();
        options.digests = digests;
        Session::log_in(&Endpoint::vdisk(self.rig.loopback(Protocol::Iscsi), vdisk), &options)
    }
}

fn header(opcode: u8, flags: u8, data_bytes: usize) -> Vec<u8> {
    [&[opcode, flags, 0, 0], &(data_bytes as u32).to_be_bytes()[..], &[0; 40]].concat()
}

/// A Login Request that stays in the security stage.
fn login_request(text: &str) -> Vec<u8> {
    let mut pdu = [&header(0x43, 0, text.len()), text.as_bytes()].concat();
    pdu.resize(pdu.len().next_multiple_of(4), 0);
    pdu
}

#[test]
fn a_login_that_never_finishes_is_cut_off() -> Result<()> {
    let mut scene = Scene::new()?;
    let host = Protocol::Iscsi.host(2).with_secret(1);
    scene.rig.allow(host, "v")?;
    let greeting = format!(
        "InitiatorName={}\0TargetName=iqn.2026-12.dev.sidestep:v\0AuthMethod=CHAP\0",
        host.name()
    );
    let silent = scene.open(&[])?;
    let halfway = scene.open(&login_request(&greeting))?;
    let dripping = scene.open(&header(0x43, 0, 8000))?;

    scene.await_close(dripping, b"x")?;
    scene.await_close(silent, &[])?;
    let answer = scene.await_close(halfway, &[])?;
    assert_eq!((answer[0], &answer[36..38]), (0x23, &[0, 0][..]), "the login never began");
    scene.rig.attach(host, "v")?.assert_works(1);
    Ok(())
}

#[test]
fn a_malformed_login_gets_an_initiator_error() -> Result<()> {
    let mut scene = Scene::new()?;
    for text in ["no equals sign\0", "SessionType=Discovery\0", "InitiatorName=iqn.no-target\0"] {
        let answer = scene.await_close(scene.open(&login_request(text))?, &[])?;
        assert_eq!((answer.first(), answer.get(36)), (Some(&0x23), Some(&2)), "{text:?}");
    }
    for not_a_login in [header(0x01, 0x80, 0), header(0x43, 0, 0xff_ffff), vec![0xff; 48]] {
        let answer = scene.await_close(scene.open(&not_a_login)?, &[])?;
        assert!(answer.is_empty() || answer[36] == 2, "{answer:02x?}");
    }
    assert!(matches!(scene.log_in("absent", false), Err(Error::Refused(LoginStatus::NOT_FOUND))));
    Ok(())
}

#[test]
fn a_malformed_pdu_in_a_session_is_rejected_or_ends_it() -> Result<()> {
    let mut scene = Scene::new()?;
    let cases = [
        ("an opcode that only targets send", false, header(0x61, 0x80, 0)),
        ("more data than was agreed", false, header(0x41, 0xa0, 0xff_ffff)),
        ("a second login", false, header(0x43, 0x87, 0)),
        ("a wrong header digest", true, [header(0x40, 0x80, 0), vec![0; 4]].concat()),
    ];
    for (case, digests, pdu) in cases {
        let error = scene.log_in("v", digests)?.send_malformed(&pdu);
        assert!(error.is_disconnect() || matches!(error, Error::Rejected(_)), "{case}: {error}");
        scene.check_bystanders();
    }
    Ok(())
}
