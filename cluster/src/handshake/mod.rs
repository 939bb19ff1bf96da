//! Peers prove the cluster secret to each other. `docs/internals/peer-protocol.md` has the messages.

mod conversation;
mod error;
mod secret;
#[cfg(test)]
mod tests;

pub use error::{Cause, Error};
pub use secret::{Secret, SecretError};

use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use serde::Serialize;
use serde::de::DeserializeOwned;
use uuid::Uuid;
use zerocopy::little_endian::U16;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use conversation::{Conversation, Role};

/// Of the handshake and of all that follows it.
pub const VERSION: u16 = 1;

/// For a purpose in JSON.
const MAX_PURPOSE_BYTES: usize = 16 << 10;

/// For the whole handshake, with connecting.
const TIMEOUT: Duration = Duration::from_secs(2);

const MAGIC: [u8; 8] = *b"SIDEPEER";

const ACCEPTED: u8 = 0;
const WRONG_SECRET: u8 = 1;
const BAD_PURPOSE: u8 = 2;

#[derive(Debug, Clone)]
pub struct Identity {
    pub cluster: Uuid,
    pub node: u16,
    pub secret: Secret,
}

/// Follows the magic and the version, which every version begins with.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Greeting {
    cluster: [u8; 16],
    node: U16,
    /// The node that should be answering.
    wanted: U16,
    nonce: [u8; 32],
}

/// Connects to `wanted`. The stream is blocking, with `TCP_NODELAY` and without timeouts,
/// and its next byte is the first that the peer wrote after [`answer`].
pub fn dial<P: Serialize>(
    addr: SocketAddr,
    own: &Identity,
    wanted: u16,
    purpose: &P,
) -> Result<TcpStream, Error> {
    let call = || {
        let purpose = serde_json::to_vec(purpose).map_err(bad_purpose)?;
        let length = check_length(purpose.len())? as u32;
        let deadline = Instant::now() + TIMEOUT;
        let stream = TcpStream::connect_timeout(&addr, TIMEOUT).map_err(Cause::Unreachable)?;
        let mut talk = Conversation::new(stream, deadline)?;

        greet(&mut talk, own, wanted)?;
        let theirs = hear_greeting(&mut talk)?;
        check_place(own, &theirs, wanted, theirs.node.get())?;

        talk.send(&[&length.to_le_bytes()[..], &purpose].concat())?;
        talk.prove(Role::Caller, &own.secret)?;
        let [verdict] = talk.receive_array()?;
        if verdict == WRONG_SECRET {
            return Err(Cause::WrongSecret);
        }
        talk.check_proof(Role::Answerer, &own.secret)?;
        match verdict {
            ACCEPTED => Ok(talk.finish()?),
            _ => Err(bad_purpose("the peer may run another release")),
        }
    };
    call().map_err(|cause| Error { peer: addr, cause })
}

/// The other side of [`dial`]. Returns the stream, the caller's node and its purpose.
pub fn answer<P: DeserializeOwned>(
    stream: TcpStream,
    own: &Identity,
) -> Result<(TcpStream, u16, P), Error> {
    let peer = stream.peer_addr().unwrap_or((Ipv4Addr::UNSPECIFIED, 0).into());
    let take_call = || {
        let mut talk = Conversation::new(stream, Instant::now() + TIMEOUT)?;
        let theirs = hear_greeting(&mut talk);
        // A caller that will be refused is greeted too, and can then name the cause itself.
        let greeted = match theirs {
            Ok(_) | Err(Cause::OtherVersion { .. }) => greet(&mut talk, own, own.node),
            Err(_) => Ok(()),
        };
        let theirs = theirs?;
        check_place(own, &theirs, theirs.wanted.get(), own.node)?;
        greeted?;

        let mut purpose =
            vec![0; check_length(u32::from_le_bytes(talk.receive_array()?) as usize)?];
        talk.receive(&mut purpose)?;
        if let Err(cause) = talk.check_proof(Role::Caller, &own.secret) {
            // Unsigned, so that a stranger gets nothing to test guesses of the secret against.
            if matches!(cause, Cause::WrongSecret) {
                let _ = talk.send(&[WRONG_SECRET]);
            }
            return Err(cause);
        }
        let purpose = serde_json::from_slice(&purpose).map_err(bad_purpose);
        talk.send(&[if purpose.is_ok() { ACCEPTED } else { BAD_PURPOSE }])?;
        talk.prove(Role::Answerer, &own.secret)?;
        Ok((talk.finish()?, theirs.node.get(), purpose?))
    };
    take_call().map_err(|cause| Error { peer, cause })
}

fn greet(talk: &mut Conversation, own: &Identity, wanted: u16) -> Result<(), Cause> {
    let greeting = Greeting {
        cluster: own.cluster.into_bytes(),
        node: own.node.into(),
        wanted: wanted.into(),
        // The thread's generator is a cryptographic one, seeded by the kernel.
        nonce: rand::random(),
    };
    Ok(talk.send(&[&MAGIC[..], &VERSION.to_le_bytes(), greeting.as_bytes()].concat())?)
}

fn hear_greeting(talk: &mut Conversation) -> Result<Greeting, Cause> {
    // Byte by byte, so that a stranger who says little is still known for one.
    for expected in MAGIC {
        if talk.receive_array()? != [expected] {
            return Err(Cause::NotAPeer);
        }
    }
    let version = u16::from_le_bytes(talk.receive_array()?);
    if version != VERSION {
        return Err(Cause::OtherVersion { theirs: version });
    }
    let mut greeting = Greeting::new_zeroed();
    talk.receive(greeting.as_mut_bytes())?;
    Ok(greeting)
}

fn check_place(own: &Identity, theirs: &Greeting, wanted: u16, reached: u16) -> Result<(), Cause> {
    let cluster = Uuid::from_bytes(theirs.cluster);
    if cluster != own.cluster {
        return Err(Cause::OtherCluster { ours: own.cluster, theirs: cluster });
    }
    if wanted != reached {
        return Err(Cause::WrongNode { wanted, reached });
    }
    Ok(())
}

fn check_length(bytes: usize) -> Result<usize, Cause> {
    if bytes > MAX_PURPOSE_BYTES { Err(Cause::PurposeTooLong(bytes)) } else { Ok(bytes) }
}

fn bad_purpose(why: impl ToString) -> Cause {
    Cause::BadPurpose(why.to_string())
}
