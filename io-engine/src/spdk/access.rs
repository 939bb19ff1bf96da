//! Whether this process may have a device, and whether the device will do.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

use block::{BLOCK_BYTES, crc32c};

use super::shim::Facts;
use crate::predecessor::outwait;
use crate::{DeviceError, TransportId};

const NVME_CLASS: &str = "0x010802";
const USER_SPACE_DRIVERS: [&str; 3] = ["vfio-pci", "uio_pci_generic", "igb_uio"];

/// The disk as the operator names it.
pub fn name(id: &TransportId) -> PathBuf {
    id.disk_name().into()
}

pub fn unsuitable(id: &TransportId, reason: impl Into<String>) -> DeviceError {
    DeviceError::Unsuitable { path: name(id), reason: reason.into() }
}

/// SPDK gives the same answer for all of these.
pub fn check_pci_device(id: &TransportId, address: &str) -> Result<(), DeviceError> {
    let folder = Path::new("/sys/bus/pci/devices").join(address);
    let Ok(class) = fs::read_to_string(folder.join("class")) else {
        return Err(DeviceError::NotFound { path: name(id) });
    };
    if class.trim() != NVME_CLASS {
        return Err(unsuitable(id, "it is not an NVMe controller"));
    }
    let driver = fs::read_link(folder.join("driver")).unwrap_or_default();
    match driver.file_name().and_then(|name| name.to_str()).unwrap_or("no driver") {
        driver if USER_SPACE_DRIVERS.contains(&driver) => Ok(()),
        driver => Err(unsuitable(id, format!("it is bound to {driver}: bind it to vfio-pci"))),
    }
}

pub fn check_namespace(id: &TransportId, facts: Option<Facts>) -> Result<Facts, DeviceError> {
    match facts {
        None => {
            let error = io::Error::other(format!("it has no namespace {}", id.namespace()));
            Err(DeviceError::Io { path: name(id), step: "open", error })
        }
        Some(Facts { is_plain: false, .. }) => {
            Err(unsuitable(id, "it is zoned, or formatted with metadata"))
        }
        Some(Facts { is_read_only: true, .. }) => Err(DeviceError::ReadOnly { path: name(id) }),
        Some(Facts { sector_bytes, .. }) if sector_bytes as usize > BLOCK_BYTES => {
            Err(DeviceError::SectorTooLarge { path: name(id), sector_bytes })
        }
        Some(facts) => Ok(facts),
    }
}

/// A lock among this machine's processes. It is an abstract socket's name, which needs no folder
/// that all users can write to, and ends with its process.
pub struct Lock {
    _socket: UnixDatagram,
}

impl Lock {
    /// A PCIe controller is locked whole, before it is reset. A namespace on a fabric is locked by
    /// what it says of itself, since several addresses may lead to it.
    pub fn take(
        id: &TransportId,
        facts: Option<&Facts>,
        wait: Duration,
    ) -> Result<Self, DeviceError> {
        let subject = match facts.map(|facts| u128::from_be_bytes(facts.unique_id)) {
            Some(unique_id @ 1..) => format!("{unique_id:032x}"),
            _ => format!("{:08x}", crc32c(id.place().as_bytes())),
        };
        let bind = || {
            let address = SocketAddr::from_abstract_name(format!("sidestep/nvme/{subject}"))?;
            UnixDatagram::bind_addr(&address)
        };
        match outwait(wait, io::ErrorKind::AddrInUse, bind) {
            Ok(_socket) => Ok(Self { _socket }),
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
                Err(DeviceError::InUse { path: name(id) })
            }
            Err(error) => Err(DeviceError::Io { path: name(id), step: "lock", error }),
        }
    }
}
