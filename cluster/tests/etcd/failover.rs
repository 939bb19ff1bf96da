use std::io::{Read, Write};
use std::net::TcpListener;
use std::path::PathBuf;
use std::process::Command;

use testkit::guest::PrivateNetwork;
use testkit::privileges::root_or_skip;

use super::*;

/// A server that gives every request the same answer.
fn impostor(answer: &'static str) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let _ = stream.read(&mut [0; 4096]).and_then(|_| stream.write_all(answer.as_bytes()));
            let _ = stream.read_to_end(&mut Vec::new());
        }
    });
    url
}

#[test]
fn the_client_moves_to_a_member_that_works_until_too_few_are_left() {
    let mut members = EtcdConfig::default().start_members(3).unwrap();
    let connect = || Client::new(config(members.iter().map(Etcd::url))).unwrap();
    let (writer, follower) = (connect(), Follower::start(&connect()));
    follower.await_watch();
    members[0].stop();
    eventually(|| writer.list().is_ok());
    let revision = put(&writer, "a", "1");
    assert_eq!(follower.news().changes, [change("a", Some("1"), revision)]);

    members[2].stop();
    follower.find(|report| report.err().filter(|error| error.cause == Cause::NoLeader));
    assert_eq!(client(&members[1]).list().unwrap_err().cause, Cause::NoLeader);
    assert!(writer.commit(&putting(&[("b", "2")])).unwrap_err().is_transient());
}

#[test]
fn a_commit_goes_elsewhere_only_if_it_cannot_have_arrived() {
    let (etcd, mut stopped) = (Etcd::start().unwrap(), Etcd::start().unwrap());
    stopped.stop();
    let via = |first: &str| Client::new(config([first.into(), etcd.url()])).unwrap();
    let revision = put(&via(&stopped.url()), "a", "1");

    let silent = impostor("");
    assert_eq!(via(&silent).list().unwrap().revision, revision);
    let client = via(&silent);
    let error = client.commit(&putting(&[("b", "2")])).unwrap_err();
    assert_eq!(error, Error { endpoint: Some(silent), cause: Cause::TimedOut });
    assert_eq!(put(&client, "c", "3"), revision + 1);
}

#[test]
fn endpoints_of_two_clusters_are_not_mixed() {
    let (mut one, other) = (Etcd::start().unwrap(), Etcd::start().unwrap());
    let client = Client::new(config([one.url(), other.url()])).unwrap();
    client.list().unwrap();
    one.stop();
    assert_eq!(
        client.list(),
        Err(Error { endpoint: Some(other.url()), cause: Cause::OtherCluster })
    );
}

#[test]
fn what_is_not_etcd_is_named() {
    let answers = [
        "SSH-2.0-server\r\n\r\n",
        "HTTP/1.1 404 Not Found\r\nContent-Length: 4\r\n\r\ngone",
        "HTTP/1.1 404 Not Found\r\nContent-Length: 0\r\n\r\n",
        "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n{}",
    ];
    for answer in answers {
        let error = Client::new(config([impostor(answer)])).unwrap().list().unwrap_err();
        assert!(matches!(error.cause, Cause::NotEtcd(_)) && !error.is_transient(), "{error}");
    }
}

#[test]
fn a_watch_whose_packets_vanish_is_replaced() {
    if !root_or_skip("a_watch_whose_packets_vanish_is_replaced") {
        return;
    }
    let (send_path, path) = mpsc::channel::<PathBuf>();
    let outside = thread::spawn(move || {
        let config = EtcdConfig::default().ip(PrivateNetwork::REMOTE_ADDRESS);
        config.namespace(path.recv().unwrap()).start().unwrap()
    });
    let _network = PrivateNetwork::enter().unwrap();
    let this_thread = std::fs::canonicalize("/proc/thread-self").unwrap();
    send_path.send(this_thread.join("ns/net")).unwrap();
    let etcd = outside.join().unwrap();
    let follower = Follower::start(&client(&etcd));
    follower.await_watch();

    // etcd's gateway has a connection to the same port, which must be spared.
    let run = |program, args: &[&str]| {
        let output = Command::new(program).args(args).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    };
    let sockets = run("ss", &["-Htnp", "dst", &etcd.address().to_string()]);
    let ours =
        sockets.lines().filter(|line| line.contains(&format!("pid={},", std::process::id())));
    let ports: Vec<_> =
        ours.filter_map(|line| line.split_whitespace().nth(3)?.split(':').nth(1)).collect();
    let rule =
        format!("type filter hook input priority 0; tcp dport {{ {} }} drop;", ports.join(","));
    run("nft", &[&format!("table ip cut {{ chain input {{ {rule} }}; }}")]);
    let revision = put(&client(&etcd), "a", "1");
    assert_eq!(follower.news().changes, [change("a", Some("1"), revision)]);
}
