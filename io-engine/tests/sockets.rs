//! The engine's socket requests, against blocking peers on loopback.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use block::{Buf, BufMut, SendQueue};
use io_engine::{Completion, Engine, listen};

fn next(engine: &mut Engine) -> Completion {
    for _ in 0..100_000 {
        match engine.next_completion() {
            Some(completion) => return completion,
            None => engine.wait(Duration::from_millis(1)),
        }
    }
    panic!("nothing completed");
}

fn connected() -> (Engine, Arc<TcpStream>, TcpStream) {
    let mut engine = Engine::new().unwrap();
    let listener = Arc::new(listen(([127, 0, 0, 1], 0).into()).unwrap());
    let peer = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    engine.accept(&listener, 7);
    let Completion::Accepted { token: 7, result } = next(&mut engine) else { panic!() };
    (engine, Arc::new(result.unwrap()), peer)
}

#[test]
fn a_receive_adds_to_the_bytes_in_its_buffer() {
    let (mut engine, socket, mut peer) = connected();
    assert!(socket.nodelay().unwrap());
    peer.write_all(b"new").unwrap();
    engine.receive(&socket, BufMut::zeroed(6), 2, 0);
    let Completion::Received { buffer, result, .. } = next(&mut engine) else { panic!() };
    assert_eq!((result.unwrap(), &*buffer), (3, &b"\0\0new\0"[..]));
}

#[test]
fn large_receives_begin_in_turn_and_silent_peers_hold_up_no_other() {
    let mut engine = Engine::new().unwrap();
    let mut peers = Vec::new();
    for token in 0..8 {
        let (_, socket, peer) = connected();
        engine.receive(&socket, BufMut::new(1 << 20), 0, token);
        peers.push(peer);
    }
    peers[6..].iter_mut().for_each(|peer| peer.write_all(b"!").unwrap());
    let mut waits_by_token = Vec::new();
    for waits in 1..=8 {
        // A wait that slept beside a receive it has not begun would hang the test.
        engine.wait(Duration::from_secs(86_400));
        while let Some(Completion::Received { token, .. }) = engine.next_completion() {
            waits_by_token.push((token, waits));
        }
    }
    assert_eq!(waits_by_token, [(6, 7), (7, 8)]);
}

#[test]
fn input_that_waits_its_turn_is_received_in_the_order_of_its_coming() {
    let mut engine = Engine::new().unwrap();
    let mut peers = Vec::new();
    for token in 0..4 {
        let (_, socket, peer) = connected();
        engine.receive_in_turn(&socket, 2, token);
        peers.push(peer);
    }
    for (ahead, token) in [2, 0, 3].into_iter().enumerate() {
        match token {
            3 => peers[token].shutdown(Shutdown::Write).unwrap(),
            _ => peers[token].write_all(b"abc").unwrap(),
        }
        while engine.sockets_in_line() == ahead {
            engine.wait(Duration::from_secs(1));
            assert!(engine.next_completion().is_none(), "nothing was admitted");
        }
    }
    for (expected, input) in [(2, &b"ab"[..]), (0, b"ab"), (3, b"")] {
        engine.admit_input(1);
        let Completion::Received { token, buffer, result } = next(&mut engine) else { panic!() };
        assert_eq!((token, &buffer[..result.unwrap()]), (expected, input));
    }
    assert_eq!(engine.sockets_in_line(), 0);
}

#[test]
fn a_send_larger_than_the_socket_takes_arrives_whole() {
    let (mut engine, socket, mut peer) = connected();
    let mut queue = SendQueue::default();
    for index in 0..3000_u32 {
        queue.push_bytes(&index.to_le_bytes());
        queue.push_buf(Buf::copy_from(&[index as u8; 4096]));
    }
    let expected = queue.slices().collect::<Vec<_>>().concat();
    let mut found = vec![0; expected.len()];
    let reader = thread::spawn(move || peer.read_exact(&mut found).map(|()| found));
    engine.send(&socket, queue, 0);
    let Completion::Sent { queue, result: Ok(()), .. } = next(&mut engine) else { panic!() };
    assert!(queue.is_empty() && reader.join().unwrap().unwrap() == expected);
}

#[test]
fn a_hang_up_shows_behind_unread_bytes() {
    let (mut engine, socket, mut peer) = connected();
    engine.watch_hang_up(&socket, 3);
    peer.write_all(b"never read").unwrap();
    engine.wait(Duration::from_millis(20));
    assert!(engine.next_completion().is_none());
    drop(peer);
    assert!(matches!(next(&mut engine), Completion::HungUp { token: 3 }));
}

#[test]
fn shutting_down_completes_everything_outstanding() {
    let (mut engine, socket, _peer_that_never_reads) = connected();
    let (mut queue, mebibyte) = (SendQueue::default(), BufMut::zeroed(1 << 20).freeze());
    (0..256).for_each(|_| queue.push_buf(mebibyte.clone()));
    engine.send(&socket, queue, 0);
    engine.receive(&socket, BufMut::new(1), 0, 0);
    engine.watch_hang_up(&socket, 0);
    engine.wait(Duration::ZERO);
    socket.shutdown(Shutdown::Both).unwrap();
    (0..3).for_each(|_| drop(next(&mut engine)));
    assert_eq!(Arc::strong_count(&socket), 1);
}

#[test]
fn a_dropped_engine_lets_go_of_its_sockets() {
    let (mut engine, socket, _peer) = connected();
    engine.receive(&socket, BufMut::new(1), 0, 0);
    drop(engine);
    assert_eq!(Arc::strong_count(&socket), 1);
}

#[test]
fn another_thread_can_wake_the_engine_again_and_again() {
    let mut engine = Engine::new().unwrap();
    for _ in 0..3 {
        let waker = engine.waker();
        thread::spawn(move || waker.wake());
        assert!(matches!(next(&mut engine), Completion::Woken));
    }
}
