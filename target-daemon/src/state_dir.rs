//! The state folder: one daemon's lock and control socket.

use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

/// As in packaging/sidestep.service.
const SERVICE_FOLDER: &str = "/var/lib/sidestep";
const SOCKET_NAME: &str = "control.sock";
/// The size of `sun_path`, less its terminator.
const MAX_SOCKET_PATH_BYTES: usize = 107;
const BACKLOG: i32 = 128;

pub struct StateDir {
    path: PathBuf,
    is_default: bool,
}

/// Keeps other daemons out of the folder, and removes the socket when it is dropped.
pub struct VolumeEpoch {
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
        let path = given.or_else(default).context("there is no home folder: give --dir")?;
        Ok(Self { path: std::path::absolute(&path).context("cannot resolve --dir")?, is_default })
    }

    /// The folder to ask: the service's if it is installed, unless the user has named a folder or
    /// runs a daemon of their own.
    pub fn or_service(&self) -> Self {
        let is_service =
            self.is_default && Path::new(SERVICE_FOLDER).exists() && self.connect().is_err();
        let path = if is_service { SERVICE_FOLDER.into() } else { self.path.clone() };
        Self { path, is_default: false }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Makes the folder if need be, locks it and listens. A dead daemon's socket is replaced.
    pub fn occupy(&self) -> Result<(VolumeEpoch, UnixListener)> {
        let shown = self.path.display();
        let folder = (DirBuilder::new().recursive(true).mode(0o700).create(&self.path))
            .and_then(|()| File::open(&self.path))
            .with_context(|| format!("cannot make the state folder {shown}"))?;
        match folder.try_lock() {
            Err(TryLockError::WouldBlock) => {
                bail!("another daemon is serving from {shown}: stop it, or give another --dir")
            }
            locked => locked.with_context(|| format!("cannot lock {shown}"))?,
        }
        let socket = self.path.join(SOCKET_NAME);
        let listener = listen_privately(&self.socket_address(&folder))
            .with_context(|| format!("cannot listen on {}", socket.display()))?;
        Ok((VolumeEpoch { socket, _locked_folder: folder }, listener))
    }

    pub fn connect(&self) -> Result<UnixStream> {
        let shown = self.path.display();
        let connected = File::open(&self.path)
            .and_then(|folder| UnixStream::connect(self.socket_address(&folder)));
        let is_service = self.path == Path::new(SERVICE_FOLDER);
        connected.map_err(|error| match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused if is_service => anyhow!(
                "no daemon is serving from {shown}: see `systemctl status sidestep`, or give another --dir"
            ),
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => anyhow!(
                "no daemon is serving from {shown}: start `sidestep serve`, or give its --dir"
            ),
            ErrorKind::PermissionDenied => {
                anyhow!("the daemon in {shown} answers only its own user and root: use sudo")
            }
            _ => anyhow!("cannot reach the daemon in {shown}: {error}"),
        })
    }

    pub fn is_closed_to_us(&self) -> bool {
        File::open(&self.path).is_err_and(|error| error.kind() == ErrorKind::PermissionDenied)
    }

    /// A path that is too long for a socket address is reached through the open folder.
    fn socket_address(&self, folder: &File) -> PathBuf {
        let plain = self.path.join(SOCKET_NAME);
        if plain.as_os_str().len() <= MAX_SOCKET_PATH_BYTES {
            return plain;
        }
        format!("/proc/self/fd/{}/{SOCKET_NAME}", folder.as_raw_fd()).into()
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

impl Drop for VolumeEpoch {
    fn drop(&mut self) {
        // A socket left behind is replaced by the next daemon.
        let _ = fs::remove_file(&self.socket);
    }
}
