//! DH-HMAC-CHAP, by which a host and the target prove that they know their keys.

mod exchange;
mod group;
mod hash;
mod key;
mod message;
mod pacer;
mod primes;

pub(crate) use exchange::Exchange;
pub use key::{SecretError, check_secret};
pub(crate) use pacer::Pacer;

/// Why a host's authentication fails.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum AuthFailure {
    #[error("the host's key is wrong")]
    WrongKey,
    #[error("the host asks the target to prove itself, but its entry has no target secret")]
    NoTargetKey,
    #[error("the host gave up, with explanation {0}; 1 means that it holds another target key")]
    RejectedByHost(u8),
    #[error("the host does not offer DH-HMAC-CHAP")]
    NoProtocol,
    #[error("the host asks for TLS")]
    SecureChannel,
    #[error("the host offers no known hash")]
    NoHash,
    #[error("the host offers no known Diffie-Hellman group")]
    NoGroup,
    #[error("a message is malformed")]
    BadPayload,
    #[error("a message is out of sequence")]
    OutOfSequence,
    #[error("the host did not finish in time; it may have no key")]
    TimedOut,
    #[error("the host sends other commands instead; it may have no key")]
    TooManyCommands,
    #[error("too many other connections are waiting to authenticate")]
    CrowdedOut,
}
