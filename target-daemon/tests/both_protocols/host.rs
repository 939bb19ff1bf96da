//! One face for the hosts of both protocols, so that a test can run with the roles swapped.

use std::net::SocketAddr;

use anyhow::Result;
use testkit::host::{self as nvme, Key, Status, Volume};
use testkit::iscsi_host::{self as iscsi, LoginStatus, Lun};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Nvme,
    Iscsi,
}

impl Protocol {
    pub const BOTH: [Self; 2] = [Self::Nvme, Self::Iscsi];
    pub const BOTH_WAYS: [[Self; 2]; 2] = [Self::BOTH, [Self::Iscsi, Self::Nvme]];

    pub fn port(self) -> u16 {
        match self {
            Self::Nvme => 4420,
            Self::Iscsi => 3260,
        }
    }

    pub fn host(self, number: u8) -> Identity {
        Identity { protocol: self, number, secret: None }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Identity {
    pub protocol: Protocol,
    number: u8,
    /// The number from which its secret is made.
    secret: Option<u8>,
}

impl Identity {
    pub fn with_secret(self, secret: u8) -> Self {
        Self { secret: Some(secret), ..self }
    }

    pub fn name(self) -> String {
        let kind = if self.protocol == Protocol::Nvme { "nqn" } else { "iqn" };
        format!("{kind}.2026-12.dev.sidestep.test:host{}", self.number)
    }

    pub fn secret_text(self) -> Option<String> {
        match self.protocol {
            Protocol::Nvme => self.nvme_options().key.map(|key| key.to_string()),
            Protocol::Iscsi => self.iscsi_options().secret,
        }
    }

    pub fn nvme_options(self) -> nvme::Options {
        let mut options = nvme::Options::default();
        (options.host_nqn, options.host_id) = (self.name(), [self.number; 16]);
        options.key = self.secret.map(|secret| Key(std::array::from_fn(|at| at as u8 ^ secret)));
        options
    }

    pub fn iscsi_options(self) -> iscsi::Options {
        let secret = self.secret.map(|secret| format!("open-sesame-{secret}"));
        iscsi::Options { initiator_name: self.name(), secret, ..Default::default() }
    }

    pub fn attach(self, address: SocketAddr, vdisk: &str) -> Result<Host> {
        Ok(match self.protocol {
            Protocol::Nvme => {
                let endpoint = nvme::Endpoint::vdisk(address, vdisk);
                Host::Nvme(Volume::connect(&endpoint, &self.nvme_options())?.into())
            }
            Protocol::Iscsi => {
                let endpoint = iscsi::Endpoint::vdisk(address, vdisk);
                Host::Iscsi(Lun::connect(&endpoint, &self.iscsi_options())?)
            }
        })
    }
}

pub enum Host {
    Nvme(Box<Volume>),
    Iscsi(Lun),
}

/// A reservation type, as NVMe and SCSI number it.
#[derive(Clone, Copy)]
pub struct Kind(u8, u8);

impl Kind {
    pub const WRITE_EXCLUSIVE: Self = Self(1, 1);
    pub const EXCLUSIVE_ACCESS: Self = Self(2, 3);
    pub const WRITE_EXCLUSIVE_REGISTRANTS_ONLY: Self = Self(3, 5);
}

/// Calls a method that both hosts have. A reservation's kind is its last argument.
macro_rules! either {
    ($host:ident.$method:ident($($argument:expr),* $(; $kind:ident)?)) => {
        Ok(match $host {
            Host::Nvme(volume) => volume.$method($($argument,)* $($kind.0)?)?,
            Host::Iscsi(lun) => lun.$method($($argument,)* $($kind.1)?)?,
        })
    };
}

impl Host {
    pub fn read(&mut self, offset: u64, bytes: u64) -> Result<Vec<u8>> {
        either!(self.read(offset, bytes as usize))
    }

    pub fn write(&mut self, offset: u64, data: &[u8]) -> Result<()> {
        either!(self.write(offset, data))
    }

    pub fn compare_and_write(&mut self, offset: u64, expected: &[u8], data: &[u8]) -> Result<bool> {
        either!(self.compare_and_write(offset, expected, data))
    }

    pub fn register(&mut self, key: u64) -> Result<()> {
        either!(self.register(key))
    }

    pub fn reserve(&mut self, key: u64, kind: Kind) -> Result<()> {
        either!(self.reserve(key; kind))
    }

    pub fn release(&mut self, key: u64, kind: Kind) -> Result<()> {
        either!(self.release(key; kind))
    }

    pub fn preempt(&mut self, key: u64, victim_key: u64, kind: Kind) -> Result<()> {
        either!(self.preempt(key, victim_key; kind))
    }

    pub fn trim(&mut self, offset: u64, bytes: u64) -> Result<()> {
        match self {
            Self::Nvme(volume) => Ok(volume.deallocate(offset, bytes)?),
            Self::Iscsi(lun) => Ok(lun.unmap(offset, bytes)?),
        }
    }

    pub fn write_zeroes(&mut self, offset: u64, bytes: u64) -> Result<()> {
        match self {
            Self::Nvme(volume) => Ok(volume.write_zeroes(offset, bytes)?),
            Self::Iscsi(lun) => Ok(lun.write_same(offset, bytes as usize, &[0; 512])?),
        }
    }

    /// Asks the target afresh.
    pub fn size_bytes(&mut self) -> Result<u64> {
        Ok(match self {
            Self::Nvme(volume) => volume.controller().namespace()?.size_bytes,
            Self::Iscsi(lun) => lun.size_bytes()?,
        })
    }

    /// The registered keys, in rising order, and the holder's.
    pub fn keys(&mut self) -> Result<(Vec<u64>, Option<u64>)> {
        let (mut keys, holder): (Vec<_>, _) = match self {
            Self::Nvme(volume) => {
                let all = volume.reservation_report()?.registrations;
                let holder = all.iter().find(|it| it.holds_reservation);
                (all.iter().map(|it| it.key).collect(), holder.map(|it| it.key))
            }
            Self::Iscsi(lun) => (lun.registered_keys()?, lun.reservation()?.map(|(key, _)| key)),
        };
        keys.sort_unstable();
        Ok((keys, holder))
    }

    pub fn into_lun(self) -> Lun {
        let Self::Iscsi(lun) = self else { panic!("this host is not on iSCSI") };
        lun
    }

    /// Writes a block that depends on `seed`, and reads it back.
    #[track_caller]
    pub fn assert_works(&mut self, seed: u8) {
        self.write(0, &[seed; 4096]).unwrap();
        self.assert_holds(0, &[seed; 4096]);
    }

    #[track_caller]
    pub fn assert_holds(&mut self, offset: u64, expected: &[u8]) {
        let found = self.read(offset, expected.len() as u64).unwrap();
        let difference = found.iter().zip(expected).position(|(found, expected)| found != expected);
        assert_eq!(difference, None, "the data at {offset} differs");
    }
}

/// Why a target said no, in terms that both protocols have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    NotAllowed,
    NotAuthenticated,
    Conflict,
    OutOfRange,
    WriteProtected,
    Disconnected,
}

impl Refusal {
    fn of_nvme(error: &nvme::Error) -> Option<Self> {
        match error.status() {
            Some(Status::CONNECT_INVALID_HOST) => Some(Self::NotAllowed),
            Some(Status::AUTHENTICATION_REQUIRED) => Some(Self::NotAuthenticated),
            Some(Status::RESERVATION_CONFLICT) => Some(Self::Conflict),
            Some(Status::LBA_OUT_OF_RANGE) => Some(Self::OutOfRange),
            Some(Status { sct: 0, sc: 0x20 }) => Some(Self::WriteProtected),
            _ if matches!(error, nvme::Error::KeyRefused(_)) => Some(Self::NotAuthenticated),
            _ => error.is_disconnect().then_some(Self::Disconnected),
        }
    }

    fn of_iscsi(error: &iscsi::Error) -> Option<Self> {
        use iscsi::Error::{CheckCondition, Refused, ReservationConflict};
        match error {
            Refused(LoginStatus::AUTHORIZATION_FAILURE) => Some(Self::NotAllowed),
            Refused(LoginStatus::AUTHENTICATION_FAILURE) => Some(Self::NotAuthenticated),
            ReservationConflict => Some(Self::Conflict),
            CheckCondition(iscsi::Sense::LBA_OUT_OF_RANGE) => Some(Self::OutOfRange),
            CheckCondition(iscsi::Sense { key: 7, asc: 0x27, ascq: 0 }) => {
                Some(Self::WriteProtected)
            }
            _ => error.is_disconnect().then_some(Self::Disconnected),
        }
    }
}

#[track_caller]
pub fn assert_refused<T>(outcome: Result<T>, expected: Refusal) {
    let Err(error) = outcome else { panic!("it succeeded, in place of {expected:?}") };
    let found = (error.downcast_ref().and_then(Refusal::of_nvme))
        .or_else(|| error.downcast_ref().and_then(Refusal::of_iscsi));
    assert_eq!(found, Some(expected), "{error:#}");
}
