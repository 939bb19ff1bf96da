//! Reaching the daemon of a state folder.

use std::fs::File;
use std::io::ErrorKind;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;

use crate::{Conversation, Request, Result, err};

/// As in packaging/sidestep.service.
pub const SERVICE_FOLDER: &str = "/var/lib/sidestep";
pub const SOCKET_NAME: &str = "control.sock";
/// The size of `sun_path`, less its terminator.
const MAX_SOCKET_PATH_BYTES: usize = 107;

pub struct Client {
    folder: PathBuf,
}

impl Client {
    pub fn new(state_folder: impl Into<PathBuf>) -> Self {
        Self { folder: state_folder.into() }
    }

    pub fn ask<T: DeserializeOwned>(&self, request: &Request) -> Result<T> {
        self.connect()?.ask(request)
    }

    /// A connection carries one request.
    pub fn connect(&self) -> Result<Conversation> {
        let shown = self.folder.display();
        let connected = File::open(&self.folder)
            .and_then(|open| UnixStream::connect(socket_address(&self.folder, &open)));
        let advice = match self.folder == Path::new(SERVICE_FOLDER) {
            true => "see `systemctl status sidestep`, or give another --dir",
            false => "start `sidestep serve`, or give its --dir",
        };
        connected.map(Conversation::new).map_err(|error| match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => {
                err!(NotRunning, "no daemon is serving from {shown}: {advice}")
            }
            ErrorKind::PermissionDenied => err!(
                PermissionDenied,
                "the daemon in {shown} answers only its own user and root: use sudo"
            ),
            _ => crate::Error::from(error).context(format!("cannot reach the daemon in {shown}")),
        })
    }
}

/// A path that is too long for a socket address is reached through the open folder.
pub fn socket_address(folder: &Path, open: &File) -> PathBuf {
    let plain = folder.join(SOCKET_NAME);
    if plain.as_os_str().len() <= MAX_SOCKET_PATH_BYTES {
        return plain;
    }
    format!("/proc/self/fd/{}/{SOCKET_NAME}", open.as_raw_fd()).into()
}
