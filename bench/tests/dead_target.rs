//! A target that is absent, silent or not NVMe/TCP at all is an error, never a hang.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;
use std::time::Duration;

use testkit::host::{Endpoint, Error, Options, Volume};

/// Connects to a server that sends `reply` to ICReq and then does `next`.
fn error_from(reply: Vec<u8>, next: fn(TcpStream), timeout: Duration) -> Error {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let endpoint = Endpoint::vdisk(listener.local_addr().unwrap(), "any");
    thread::spawn(move || {
        let (mut socket, _) = listener.accept()?;
        socket.read_exact(&mut [0; 128])?;
        socket.write_all(&reply)?;
        next(socket);
        io::Result::Ok(())
    });
    let options = Options { timeout, ..Options::default() };
    Volume::connect(&endpoint, &options).err().expect("the host connected")
}

fn stay_silent(mut socket: TcpStream) {
    let _ = io::copy(&mut socket, &mut io::sink());
}

fn error_after(reply: Vec<u8>) -> Error {
    error_from(reply, stay_silent, Options::default().timeout)
}

/// A valid ICResp, and then `rest`.
fn greeting(rest: &[u8]) -> Vec<u8> {
    let mut pdu = vec![1, 0, 128, 0, 128, 0, 0, 0, 0, 0, 0, 0, 0, 16];
    pdu.resize(128, 0);
    [&pdu, rest].concat()
}

fn pdu_of_24_bytes(kind: u8, byte_8: u8) -> Vec<u8> {
    let mut pdu = vec![kind, 0, 24, 0, 24, 0, 0, 0, byte_8];
    pdu.resize(24, 0);
    pdu
}

#[test]
fn silence_is_a_timeout() {
    for reply in [Vec::new(), greeting(&[]), greeting(&[5, 0, 24])] {
        let error = error_from(reply, stay_silent, Duration::from_millis(300));
        assert!(matches!(error, Error::Timeout(_)), "{error}");
    }
}

#[test]
fn a_closed_connection_is_a_disconnect() {
    let error = error_from(greeting(&[]), drop, Options::default().timeout);
    assert!(error.is_disconnect(), "{error}");
}

#[test]
fn another_protocol_is_named_as_such() {
    let error = error_after(b"HTTP/1.1 400 Bad Request\r\n".repeat(8));
    assert!(error.to_string().contains("not an NVMe/TCP ICResp"), "{error}");
}

#[test]
fn a_termination_request_gives_its_status() {
    let error = error_after(greeting(&pdu_of_24_bytes(3, 2)));
    assert!(matches!(error, Error::Terminated { fes: 2 }), "{error}");
}

#[test]
fn a_completion_of_no_command_is_refused() {
    let error = error_after(greeting(&pdu_of_24_bytes(5, 0)));
    assert!(error.to_string().contains("not outstanding"), "{error}");
}
