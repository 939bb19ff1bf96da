//! Room and history.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};

use cluster::etcd::{Credentials, NoCompaction};

use super::*;

#[test]
fn a_look_for_room_changes_nothing_and_fails_at_the_quota() {
    let etcd = EtcdConfig::default().flags(["--quota-backend-bytes=500000"]).start().unwrap();
    let client = client(&etcd);
    let before = client.list().unwrap();
    assert_eq!(client.check_room(1000), Ok(()));
    assert_eq!(client.list().unwrap(), before);
    assert_eq!(client.check_room(600_000).unwrap_err().cause, Cause::OutOfSpace);
}

#[test]
fn the_history_of_a_shared_etcd_is_left_to_its_operator() {
    let etcd = Etcd::start().unwrap();
    let client = client(&etcd);
    put(&client, "a", "1");
    assert_eq!((client.obstacle_to_compaction(), client.history_warning()), (Ok(None), Ok(None)));
    for key in ["/registry/pods", "pool", "pool0"] {
        etcd.control(&["put", key, "theirs"]).unwrap();
        assert_eq!(client.obstacle_to_compaction(), Ok(Some(NoCompaction::Shared)), "{key}");
        assert!(client.history_warning().unwrap().unwrap().contains("outside the cluster's"));
        etcd.control(&["del", key]).unwrap();
    }
    etcd.control(&["put", "other", "theirs"]).unwrap();
    etcd.control(&["compact", "3"]).unwrap();
    assert_eq!(client.history_warning(), Ok(None));
}

#[test]
fn a_user_with_rights_to_the_prefix_alone_does_not_compact() {
    let etcd = EtcdConfig::default().flags(["--bcrypt-cost=4"]).start().unwrap();
    security::add_users(&etcd);
    for (user, password, obstacle) in
        [("node", "word", Some(NoCompaction::NotRoot)), ("root", "root", None)]
    {
        let credentials = Some(Credentials { user: user.into(), password: password.into() });
        let client = Client::new(Config { credentials, ..config([etcd.url()]) }).unwrap();
        assert_eq!(client.obstacle_to_compaction(), Ok(obstacle));
        assert_eq!(client.history_warning().unwrap().is_some(), obstacle.is_some());
        assert_eq!(client.check_room(0), Ok(()));
    }
}

/// Whether such a user may compact depends on etcd's version.
#[test]
fn the_look_for_an_obstacle_agrees_with_a_real_compaction() {
    let etcd = EtcdConfig::default().flags(["--bcrypt-cost=4"]).start().unwrap();
    security::add_users(&etcd);
    let widen = ["--user=root:root", "role", "grant-permission", "pool", "--prefix", "read", ""];
    etcd.control(&widen).unwrap();
    let credentials = Some(Credentials { user: "node".into(), password: "word".into() });
    let client = Client::new(Config { credentials, ..config([etcd.url()]) }).unwrap();
    put(&client, "a", "1");
    let obstacle = client.obstacle_to_compaction().unwrap();
    match client.compact(2).map_err(|error| error.cause) {
        Ok(()) => assert_eq!(obstacle, None),
        Err(cause) => {
            assert_eq!((cause, obstacle), (Cause::PermissionDenied, Some(NoCompaction::NotRoot)))
        }
    }
}

/// A relay answers compactions as etcd has since 3.4.42, 3.5.28 and 3.6.9, for a user who may read
/// every key but is not root.
#[test]
fn a_refusal_to_compact_is_seen_without_compacting() {
    const REFUSAL: &str = r#"{"code":7,"message":"etcdserver: permission denied"}"#;
    let (etcd, relay) = (Etcd::start().unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    let client = Client::new(config([relay.local_addr().unwrap().to_string()])).unwrap();
    let address = etcd.address();
    let pass_on = move |mut caller: TcpStream| -> io::Result<()> {
        let mut etcd = TcpStream::connect(address)?;
        let (mut answers, mut back) = (etcd.try_clone()?, caller.try_clone()?);
        thread::spawn(move || io::copy(&mut answers, &mut back));
        let mut buffer = [0; 4096];
        while let len @ 1.. = caller.read(&mut buffer)? {
            if buffer.starts_with(b"POST /v3/kv/compaction") {
                let head = "HTTP/1.1 403 Forbidden\r\nConnection: close\r\nContent-Length";
                write!(caller, "{head}: {}\r\n\r\n{REFUSAL}", REFUSAL.len())?;
                io::copy(&mut caller, &mut io::sink())?;
                break;
            }
            etcd.write_all(&buffer[..len])?;
        }
        etcd.shutdown(Shutdown::Both)
    };
    thread::spawn(move || {
        relay.incoming().flatten().for_each(|caller| drop(thread::spawn(move || pass_on(caller))))
    });
    assert!(client.history_warning().unwrap().unwrap().contains("lacks the role root"));
}
