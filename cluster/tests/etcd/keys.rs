use super::*;

#[test]
fn a_transaction_happens_whole_and_only_if_its_guards_hold() {
    let etcd = Etcd::start().unwrap();
    let client = client(&etcd);
    let create =
        Transaction { guards: vec![("a".into(), 0)], ..putting(&[("a", "1"), ("é", "")]) };
    let first = client.commit(&create).unwrap().unwrap();
    assert_eq!(client.commit(&create), Ok(None));
    assert_eq!(client.last_change("é"), Ok(Some(change("é", Some(""), first))));
    assert_eq!(etcd.control(&["get", "pool/a"]).unwrap(), "pool/a\n1\n");

    let replace = |seen| Transaction {
        guards: vec![("absent".into(), 0), ("a".into(), seen)],
        deletes: vec!["é".into()],
        ..putting(&[("a", "2")])
    };
    assert_eq!(client.commit(&replace(first + 1)), Ok(None));
    assert_eq!(client.commit(&replace(first)), Ok(Some(first + 1)));
    assert_eq!(client.last_change("é"), Ok(None));
    assert_eq!(client.list().unwrap().changes, [change("a", Some("2"), first + 1)]);
}

#[test]
fn a_list_has_the_whole_prefix_at_one_revision() {
    let etcd = Etcd::start().unwrap();
    let client = client(&etcd);
    for neighbour in ["pool", "pool0"] {
        etcd.control(&["put", neighbour, "x"]).unwrap();
    }
    let keys: Vec<_> = (0..2100).map(|number| format!("{number:04}")).collect();
    for keys in keys.chunks(Transaction::MAX_OPERATIONS) {
        let puts = keys.iter().map(|key| (key.clone(), vec![0, 0xff])).collect();
        client.commit(&Transaction { puts, ..Transaction::default() }).unwrap();
    }
    let ends = putting(&[("0000", ""), ("2099", "")]);
    client.commit(&ends).unwrap();
    thread::scope(|scope| {
        let writer = scope.spawn(|| (0..50).for_each(|_| assert!(client.commit(&ends).is_ok())));
        for _ in 0..3 {
            let Update { is_whole, changes, revision } = client.list().unwrap();
            assert!(is_whole && changes.iter().map(|change| &change.key).eq(&keys));
            assert_eq!([changes[0].revision, changes[2099].revision], [revision; 2]);
            assert_eq!(changes[1].value, Some(vec![0, 0xff]));
        }
        writer.join().unwrap();
    });
}

#[test]
fn keys_vanish_with_their_lease() {
    let etcd = Etcd::start().unwrap();
    let client = client(&etcd);
    let [brief, long] = [Duration::from_millis(1500), TIMEOUT * 2].map(|ttl| {
        let lease = client.grant_lease(ttl).unwrap();
        client
            .commit(&Transaction { lease: Some(lease), ..putting(&[(&format!("{ttl:?}"), "")]) })
            .unwrap();
        assert_eq!(client.keep_alive(lease), Ok(true));
        lease
    });
    eventually(|| client.list().unwrap().changes.len() == 1);
    assert_eq!([brief, long].map(|lease| client.keep_alive(lease)), [Ok(false), Ok(true)]);
    assert_eq!([brief, long].map(|lease| client.revoke(lease)), [Ok(()), Ok(())]);
    assert_eq!(client.list().unwrap().changes, []);
    let late = Transaction { lease: Some(long), ..putting(&[("late", "")]) };
    assert_eq!(client.commit(&late).unwrap_err().cause, Cause::LeaseExpired);
}

#[test]
fn what_does_not_fit_is_refused_for_good() {
    let limits = ["--quota-backend-bytes=100000", "--max-request-bytes=10000"];
    let etcd = EtcdConfig::default().flags(limits).start().unwrap();
    let client = client(&etcd);
    let refusal = |keys: usize, bytes| {
        let puts = (0..keys).map(|key| (key.to_string(), vec![1; bytes])).collect();
        let error = client.commit(&Transaction { puts, ..Transaction::default() }).unwrap_err();
        assert!(!error.is_transient() && error.to_string().contains(&etcd.url()), "{error}");
        error.cause
    };
    for cause in [refusal(Transaction::MAX_OPERATIONS + 1, 1), refusal(1, 20_000)] {
        assert!(matches!(cause, Cause::TooLarge(_)), "{cause}");
    }
    // The quota is checked before the size.
    assert_eq!(refusal(1, 110_000), Cause::OutOfSpace);
}
