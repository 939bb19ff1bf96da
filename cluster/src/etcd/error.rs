//! Why a request failed, in terms of what to do next.

use std::io;

use rustls::AlertDescription as Alert;

/// gRPC's CANCELLED, DEADLINE_EXCEEDED and UNAVAILABLE.
const PASSING_CODES: [i32; 3] = [1, 4, 14];

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{}: {cause}", .endpoint.as_ref().map_or("etcd's settings".into(), |it| format!("etcd at {it}")))]
pub struct Error {
    /// `None` if the configuration is at fault.
    pub endpoint: Option<String>,
    pub cause: Cause,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Cause {
    #[error("{0}")]
    Config(String),
    #[error("it is unreachable: {0}")]
    Unreachable(String),
    #[error("it is unreachable: no answer came in time")]
    TimedOut,
    #[error("it has no leader, so most of its members are down or cut off")]
    NoLeader,
    #[error("it is overloaded")]
    Overloaded,
    #[error("it is unavailable: {0}")]
    Unavailable(String),
    #[error("this is not the client port of etcd 3.4 or later with its JSON gateway on: {0}")]
    NotEtcd(String),
    #[error("it belongs to another etcd cluster than the one that answered first")]
    OtherCluster,
    #[error("bad certificate: {0}")]
    BadCertificate(String),
    #[error("it needs a user and a password")]
    CredentialsNeeded,
    #[error("wrong user or password")]
    WrongPassword,
    #[error("it no longer accepts our token")]
    StaleToken,
    #[error("permission denied: the user needs to read and write the cluster's prefix")]
    PermissionDenied,
    #[error("the request is too large: {0}")]
    TooLarge(String),
    #[error("it is out of space: compact and defragment it, then run `etcdctl alarm disarm`")]
    OutOfSpace,
    #[error("the lease has expired")]
    LeaseExpired,
    #[error("the revision has been compacted")]
    Compacted,
    #[error("the revision is yet to come")]
    FutureRevision,
    #[error("it refused the request: {0}")]
    Refused(String),
}

impl Error {
    /// Whether the same request may succeed later, with nobody changing a setting.
    pub fn is_transient(&self) -> bool {
        self.cause.is_passing() || self.cause == Cause::Compacted
    }

    pub(super) fn config(reason: impl Into<String>) -> Self {
        Self { endpoint: None, cause: Cause::Config(reason.into()) }
    }
}

impl Cause {
    /// etcd's own client also goes by the text, since many errors share a code.
    pub(super) fn from_status(code: i32, message: &str) -> Self {
        let says = |text| message.contains(text);
        let detail = message.trim_start_matches("etcdserver: ").to_owned();
        match () {
            _ if says("no leader") => Self::NoLeader,
            _ if says("too many requests") => Self::Overloaded,
            _ if says("user name is empty") => Self::CredentialsNeeded,
            _ if says("authentication failed") => Self::WrongPassword,
            _ if says("invalid auth token") || says("revision of auth store") => Self::StaleToken,
            _ if says("revision in header is old") => Self::StaleToken,
            _ if says("permission denied") => Self::PermissionDenied,
            _ if says("request is too large") || says("larger than max") => Self::TooLarge(detail),
            _ if says("too many operations") => Self::TooLarge(detail),
            _ if says("database space exceeded") => Self::OutOfSpace,
            _ if says("lease not found") => Self::LeaseExpired,
            _ if says("has been compacted") => Self::Compacted,
            _ if says("is a future revision") => Self::FutureRevision,
            // These come with the code UNKNOWN from some calls.
            _ if says("context deadline exceeded") || says("context canceled") => {
                Self::Unavailable(detail)
            }
            _ if PASSING_CODES.contains(&code) => Self::Unavailable(detail),
            _ => Self::Refused(detail),
        }
    }

    /// Whether etcd says this only of requests that it has not applied and never will.
    pub(super) fn rules_out_effect(&self) -> bool {
        matches!(self, Self::NoLeader | Self::Overloaded | Self::StaleToken)
    }

    /// Whether another endpoint might answer otherwise.
    pub(super) fn is_of_one_member(&self) -> bool {
        self.is_passing()
            || matches!(self, Self::NotEtcd(_) | Self::OtherCluster | Self::BadCertificate(_))
    }

    fn is_passing(&self) -> bool {
        use Cause::*;
        matches!(
            self,
            Unreachable(_) | TimedOut | NoLeader | Overloaded | Unavailable(_) | StaleToken
        )
    }

    fn from_tls(error: &rustls::Error) -> Self {
        match error {
            rustls::Error::InvalidCertificate(why) => {
                Self::BadCertificate(format!("we do not trust the one it shows ({why})"))
            }
            rustls::Error::AlertReceived(
                alert @ (Alert::BadCertificate
                | Alert::CertificateRequired
                | Alert::CertificateExpired
                | Alert::CertificateRevoked
                | Alert::CertificateUnknown
                | Alert::UnsupportedCertificate
                | Alert::UnknownCA),
            ) => Self::BadCertificate(format!(
                "it wants a client certificate from an authority that it trusts ({alert:?})"
            )),
            rustls::Error::InvalidMessage(_) => {
                Self::NotEtcd("it does not speak TLS; try http://".into())
            }
            _ => Self::Unreachable(format!("TLS failed: {error}")),
        }
    }
}

impl From<ureq::Error> for Cause {
    fn from(error: ureq::Error) -> Self {
        match error {
            ureq::Error::Timeout(_) => Self::TimedOut,
            ureq::Error::Rustls(error) => Self::from_tls(&error),
            ureq::Error::Io(error) => {
                match error.get_ref().and_then(|inner| inner.downcast_ref()) {
                    Some(tls) => Self::from_tls(tls),
                    None => Self::Unreachable(error.to_string()),
                }
            }
            ureq::Error::Protocol(_) | ureq::Error::LargeResponseHeader(..) => {
                Self::NotEtcd("its answer is not HTTP; if it uses TLS, try https://".into())
            }
            _ => Self::Unreachable(error.to_string()),
        }
    }
}

impl From<io::Error> for Cause {
    fn from(error: io::Error) -> Self {
        ureq::Error::from(error).into()
    }
}

/// Why the cluster leaves compaction to etcd's operator.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum NoCompaction {
    #[error("it has keys outside the cluster's prefix, whose history would go too")]
    Shared,
    #[error("its user lacks the role root")]
    NotRoot,
}

impl NoCompaction {
    pub const REMEDY: &str = "run etcd with --auto-compaction-retention=5m";
}
