use std::path::{Path, PathBuf};
use std::process::Command;

use cluster::etcd::Credentials;

use super::*;

/// Makes a certificate and its key. Without an issuer it is an authority.
fn certify(dir: &Path, name: &str, issuer: Option<&(PathBuf, PathBuf)>) -> (PathBuf, PathBuf) {
    let (cert, key) = (dir.join(format!("{name}.pem")), dir.join(format!("{name}.key")));
    let mut openssl = Command::new("openssl");
    openssl.args("req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256".split(' '));
    openssl.args(["-subj", &format!("/CN={name}"), "-out"]).arg(&cert).arg("-keyout").arg(&key);
    if let Some((issuer, issuer_key)) = issuer {
        openssl.arg("-CA").arg(issuer).arg("-CAkey").arg(issuer_key);
        openssl.args(["-addext", "basicConstraints=CA:FALSE"]);
        openssl.args(["-addext", "subjectAltName=IP:127.0.0.1"]);
    }
    let output = openssl.output().unwrap();
    assert!(output.status.success(), "{output:?}");
    (cert, key)
}

#[test]
fn both_sides_check_certificates() {
    let dir = tempfile::tempdir().unwrap();
    let [ca, stranger] = ["ca", "stranger"].map(|name| certify(dir.path(), name, None));
    let [server, node] = ["server", "node"].map(|name| certify(dir.path(), name, Some(&ca)));
    let demand = ["--client-cert-auth".into(), "--trusted-ca-file".into(), ca.0.clone()];
    let etcd = EtcdConfig::default().tls(server.0, server.1).flags(demand).start().unwrap();
    let connect = |ca: &PathBuf, own: Option<(&PathBuf, &PathBuf)>| {
        let (cert_file, key_file) = own.map(|(cert, key)| (cert.clone(), key.clone())).unzip();
        Client::new(Config {
            ca_file: Some(ca.clone()),
            cert_file,
            key_file,
            ..config([etcd.url()])
        })
    };

    let client = connect(&ca.0, Some((&node.0, &node.1))).unwrap();
    let follower = Follower::start(&client);
    follower.await_watch();
    // A quiet watch is opened afresh, and that is no error.
    assert!(follower.find(Some).is_ok());
    let revision = put(&client, "a", "1");
    assert_eq!(follower.news().revision, revision);

    let untrusted = [
        connect(&stranger.0, Some((&node.0, &node.1))),
        connect(&ca.0, Some((&stranger.0, &stranger.1))),
        connect(&ca.0, None),
    ];
    for client in untrusted {
        let error = client.unwrap().commit(&putting(&[("a", &"x".repeat(500_000))])).unwrap_err();
        assert!(matches!(error.cause, Cause::BadCertificate(_)), "{error}");
    }
    let plain = Client::new(config([etcd.address().to_string()])).unwrap().list().unwrap_err();
    assert!(plain.to_string().contains("try https://"), "{plain}");
    let unusable = [
        (connect(&dir.path().join("absent"), None), "absent: No such file"),
        (connect(&ca.1, None), "ca.key: it has no certificate"),
        (connect(&ca.0, Some((&node.0, &node.0))), "node.pem: it has no unencrypted private key"),
        (connect(&ca.0, Some((&node.0, &ca.1))), "ca.key: it is not the key of"),
    ];
    for (client, reason) in unusable {
        let error = client.err().unwrap().to_string();
        assert!(error.contains(reason), "{error}");
    }
}

pub fn add_users(etcd: &Etcd) {
    let setup = [
        "user add root:root",
        "user grant-role root root",
        "user add guest:word",
        "user add node:word",
        "role add pool",
        "role grant-permission pool --prefix readwrite pool/",
        "user grant-role node pool",
        "auth enable",
    ];
    for line in setup {
        etcd.control(&line.split(' ').collect::<Vec<_>>()).unwrap();
    }
}

#[test]
fn a_user_logs_in_as_often_as_needed() {
    let mut etcd = EtcdConfig::default().flags(["--bcrypt-cost=4"]).start().unwrap();
    let url = etcd.url();
    let connect = |user: &str, password: &str| {
        let credentials = Some(Credentials { user: user.into(), password: password.into() });
        Client::new(Config { credentials, ..config([url.clone()]) }).unwrap()
    };
    let node = connect("node", "word");
    put(&node, "a", "before there are users");
    let secure = Client::new(config([format!("https://{}", etcd.address())])).unwrap();
    let error = secure.list().unwrap_err();
    assert!(error.to_string().contains("try http://"), "{error}");
    add_users(&etcd);
    put(&node, "a", "after");
    assert_eq!(client(&etcd).list().unwrap_err().cause, Cause::CredentialsNeeded);
    assert_eq!(connect("node", "wrong").list().unwrap_err().cause, Cause::WrongPassword);
    assert_eq!(Follower::start(&connect("guest", "word")).error().cause, Cause::PermissionDenied);

    let follower = Follower::start(&connect("node", "word"));
    follower.await_watch();
    // This ends the user's tokens.
    for line in ["auth disable --user root:root", "auth enable"] {
        etcd.control(&line.split(' ').collect::<Vec<_>>()).unwrap();
    }
    etcd.restart().unwrap();
    let revision = put(&node, "a", "with a new token");
    assert_eq!(follower.news().revision, revision);
    assert_eq!(node.keep_alive(node.grant_lease(TIMEOUT).unwrap()), Ok(true));
}
