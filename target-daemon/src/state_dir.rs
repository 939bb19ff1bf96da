//! The state folder: one daemon's lock and control socket.

use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use api::{Client, SERVICE_FOLDER, SOCKET_NAME, bail, err, socket_address};
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

const BACKLOG: i32 = 128;

pub struct StateDir {
    path: PathBuf,
    is_default: bool,
}

/// Keeps other daemons out of the folder, and removes the socket when it is dropped.
pub struct Occupancy {
    socket: PathBuf,
    _locked_folder: File,
}

impl StateDir {
    pub fn new(given: Option<PathBuf>) -> Result<Self> {
        let variable =
            |name| std::env::var_os(name).map(PathBuf::from).filter(|it| it.is_absolute());
        let default = || {
            let home = || Some(std::env::home_dir()?.join(".local/state"));
            Some(variable("XDG_STATE_HOME").or_else(home)?.join("sidestep"))
        };
        let is_default = given.is_none();
        let path = given
            .or_else(default)
            .ok_or(err!(InvalidArgument, "there is no home folder: give --dir"))?;
        Ok(Self { path: std::path::absolute(&path).context("cannot resolve --dir")?, is_default })
    }

    /// The folder to ask: the service's if it is installed, unless the user has named a folder or
    /// runs a daemon of their own.
    pub fn or_service(&self) -> Self {
        let is_service = self.is_default
            && Path::new(SERVICE_FOLDER).exists()
            && self.client().connect().is_err();
        let path = if is_service { SERVICE_FOLDER.into() } else { self.path.clone() };
        Self { path, is_default: false }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Makes the folder if need be, locks it and listens. A dead daemon's socket is replaced.
    pub fn occupy(&self) -> Result<(Occupancy, UnixListener)> {
        let shown = self.path.display();
        let folder = (DirBuilder::new().recursive(true).mode(0o700).create(&self.path))
            .and_then(|()| File::open(&self.path))
            .with_context(|| format!("cannot make the state folder {shown}"))?;
        match folder.try_lock() {
            Err(TryLockError::WouldBlock) => {
                bail!(
                    InUse,
                    "another daemon is serving from {shown}: stop it, or give another --dir"
                )
            }
            locked => locked.with_context(|| format!("cannot lock {shown}"))?,
        }
        let socket = self.path.join(SOCKET_NAME);
        let listener = listen_privately(&socket_address(&self.path, &folder))
            .with_context(|| format!("cannot listen on {}", socket.display()))?;
        Ok((Occupancy { socket, _locked_folder: folder }, listener))
    }

    pub fn client(&self) -> Client {
        Client::new(&self.path)
    }

    pub fn is_closed_to_us(&self) -> bool {
        File::open(&self.path).is_err_and(|error| error.kind() == ErrorKind::PermissionDenied)
    }
}

/// Nobody can connect before `listen`, and by then the mode is set.
fn listen_privately(path: &Path) -> io::Result<UnixListener> {
    match fs::remove_file(path) {
        Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
        _ => {}
    }
    let socket =
        net::socket_with(AddressFamily::UNIX, SocketType::STREAM, SocketFlags::CLOEXEC, None)?;
    net::bind(&socket, &SocketAddrUnix::new(path)?)?;
    fs::set_permissions(path, Permissions::from_mode(0o600))?;
    net::listen(&socket, BACKLOG)?;
    Ok(socket.into())
}

impl Drop for Occupancy {
    fn drop(&mut self) {
        // A socket left behind is replaced by the next daemon.
        let _ = fs::remove_file(&self.socket);
    }
}
