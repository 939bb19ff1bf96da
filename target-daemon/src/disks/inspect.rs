//! Opening disks and finding out what they hold, without writing to them.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Error, Result};
use api::{DiskSpec, Medium, err, show_size};
use catalog::{BLANK_MARGIN_BYTES, Findings, Refusal};
use crossbeam_channel::Receiver;
use io_engine::{Device, DeviceError, DeviceOptions, TransportId};
use store::geometry::MIN_DISK_BYTES;

use self::Fault::{Broken, ReadOnly, Refused, Unsupported};
use super::blank::WIPE_ADVICE;
use super::identity::refuse_repeats;
use super::labels::{label_of, read_label};
use super::signatures::{recognise_end, recognise_start};
use super::transport_id;

/// Long enough for a hard disk to spin up.
const TIMEOUT: Duration = Duration::from_secs(30);

/// A disk that the pool may use.
#[derive(Clone)]
pub struct Candidate {
    pub spec: DiskSpec,
    device: Option<Arc<Device>>,
    /// `None` if it is blank.
    pub findings: Option<Arc<Findings>>,
}

pub struct Unusable {
    pub fault: Fault,
    pub error: Error,
}

pub enum Fault {
    /// It is absent, or does not work.
    Broken,
    /// It is someone else's, or the operator has made a mistake.
    Refused,
    /// It has a label, and cannot be written.
    ReadOnly(Arc<Findings>),
    /// Another version wrote it, so the rest of its pool is not to be touched either.
    Unsupported,
}

impl Fault {
    fn because(self, error: impl Into<Error>) -> Unusable {
        Unusable { fault: self, error: error.into() }
    }
}

impl From<Unusable> for Error {
    fn from(unusable: Unusable) -> Self {
        unusable.error
    }
}

impl Candidate {
    /// `None` for a file or memory that has yet to be made.
    pub fn device(&self) -> Option<&Device> {
        self.device.as_deref()
    }

    /// The open device, which is made now if it does not exist.
    pub fn materialize(&mut self) -> Result<Arc<Device>> {
        if let Some(device) = &self.device {
            return Ok(device.clone());
        }
        let device = match (self.spec.medium, self.spec.size_bytes) {
            (Medium::Memory, Some(size_bytes)) => Device::memory(size_bytes)
                .with_context(|| format!("cannot make {}", self.spec.name))?,
            (_, create_bytes) => open(&self.spec, create_bytes)?,
        };
        Ok(self.device.insert(device.into()).clone())
    }
}

fn open(spec: &DiskSpec, create_bytes: Option<u64>) -> Result<Device, Unusable> {
    let mut options = DeviceOptions::default();
    (options.create_bytes, options.flush) = (create_bytes, spec.flush);
    let opened = match transport_id(spec) {
        Some(id) => Device::open_spdk(&id, &options),
        None => Device::open(Path::new(&spec.name), &options),
    };
    opened.map_err(judge_open_error)
}

/// Inspects the disks side by side, and gives up on those that hang.
pub fn inspect_all(specs: &[DiskSpec]) -> Result<Vec<Result<Candidate, Unusable>>> {
    refuse_repeats(specs)?;
    specs.iter().filter_map(transport_id).for_each(|id| Device::expect_spdk(&id));
    let deadline = Instant::now() + TIMEOUT;
    let start = |spec: DiskSpec| (spec.name.clone(), in_background(move || inspect(spec, None)));
    let started: Vec<_> = specs.iter().cloned().map(start).collect();
    let outcomes =
        started.iter().map(|(name, it)| it.recv_deadline(deadline).unwrap_or_else(|_| hung(name)));
    Ok(outcomes.collect())
}

/// `held` is the disk's device, if this process has it open already.
pub fn inspect_in_time(spec: DiskSpec, held: Option<Arc<Device>>) -> Result<Candidate, Unusable> {
    let name = spec.name.clone();
    in_background(move || inspect(spec, held)).recv_timeout(TIMEOUT).unwrap_or_else(|_| hung(&name))
}

fn hung(name: &str) -> Result<Candidate, Unusable> {
    Err(Broken.because(err!(Unavailable, "{name} does not answer")))
}

/// For work that a disk can hold up for ever.
pub(super) fn in_background<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Receiver<T> {
    let (sender, outcome) = crossbeam_channel::bounded(1);
    thread::spawn(move || sender.send(work()).is_ok());
    outcome
}

/// Opens and locks a disk that exists, whatever it holds.
pub fn open_whole(spec: &DiskSpec) -> Result<Device, Unusable> {
    let device = open(spec, None)?;
    if device.size_bytes() < MIN_DISK_BYTES {
        let (has, needs) = (show_size(device.size_bytes()), show_size(MIN_DISK_BYTES));
        let error = err!(InvalidArgument, "{} has {has}, and a disk needs {needs}", spec.name);
        return Err(Broken.because(error));
    }
    Ok(device)
}

/// A member that cannot be written can still tell a start what it knows.
fn with_label_if_read_only(spec: &DiskSpec, unusable: Unusable) -> Unusable {
    let is_read_only = match unusable.error.downcast_ref() {
        Some(DeviceError::Io { error, .. }) => {
            matches!(error.kind(), ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem)
        }
        other => matches!(other, Some(DeviceError::ReadOnly { .. })),
    };
    let label = (is_read_only && spec.medium == Medium::Path).then(|| read_label(&spec.name));
    let Some(Ok(Some(mut findings))) = label else { return unusable };
    findings.is_writable = false;
    ReadOnly(findings.into()).because(unusable)
}

fn inspect(spec: DiskSpec, held: Option<Arc<Device>>) -> Result<Candidate, Unusable> {
    if is_to_be_made(&spec) {
        return Ok(Candidate { spec, device: None, findings: None });
    }
    let device = match held.filter(|device| !device.is_lost()) {
        Some(device) => device,
        None => Arc::new(open_whole(&spec).map_err(|it| with_label_if_read_only(&spec, it))?),
    };
    let (name, size_bytes) = (&spec.name, device.size_bytes());
    let findings = read_findings(name, &device)?;
    let other_size = spec.size_bytes.filter(|wanted| wanted.abs_diff(size_bytes) >= 4096);
    if let (None, Some(wanted)) = (&findings, other_size) {
        let (has, wanted) = (show_size(size_bytes), show_size(wanted));
        let advice = "leave size= out, which is for new files";
        let error = err!(InvalidArgument, "{name} exists and has {has}, not {wanted}: {advice}");
        return Err(Refused.because(error));
    }
    Ok(Candidate { spec, device: Some(device), findings })
}

fn is_to_be_made(spec: &DiskSpec) -> bool {
    let is_absent_or_empty = || match fs::metadata(&spec.name) {
        Ok(found) => found.is_file() && found.len() == 0,
        // Under /dev, an absent path is a device that has gone, and a file there would be in memory.
        Err(error) => error.kind() == ErrorKind::NotFound && !is_device_name(&spec.name),
    };
    spec.medium == Medium::Memory || spec.size_bytes.is_some() && is_absent_or_empty()
}

pub fn is_device_name(path: &str) -> bool {
    path.starts_with("/dev/") && !path.starts_with("/dev/shm/")
        || path.starts_with(TransportId::PREFIX)
}

fn judge_open_error(error: DeviceError) -> Unusable {
    match &error {
        DeviceError::NotFound { path } if !is_device_name(&path.to_string_lossy()) => {
            Broken.because(err!(NotFound, "{error} (add ,size=SIZE to make a file)"))
        }
        DeviceError::NotFound { .. } => Broken.because(error),
        DeviceError::Io { error: cause, .. } => match cause.kind() {
            ErrorKind::PermissionDenied => Refused.because(error),
            ErrorKind::ReadOnlyFilesystem => {
                let advice = "under systemd, add a disk's folder to the unit's ReadWritePaths";
                Broken.because(Error::from(error).context(advice))
            }
            _ => Broken.because(error),
        },
        _ => Refused.because(error),
    }
}

fn read_findings(name: &str, device: &Device) -> Result<Option<Arc<Findings>>, Unusable> {
    let label = label_of(name, device).map_err(|refusal| match refusal {
        Refusal::NewerFormat { .. } | Refusal::UnfamiliarCatalog { .. } => {
            Unsupported.because(refusal)
        }
        _ => Broken.because(refusal),
    })?;
    let foreign = match &label {
        Some(findings) if !findings.relies_on_spare() => None,
        Some(_) => margin(device, 0).ok().and_then(|head| recognise_start(&head)),
        None => foreign_contents(device)
            .map_err(|error| Broken.because(err!(Unavailable, "cannot read {name}: {error}")))?,
    };
    let Some(what) = foreign else { return Ok(label.map(Arc::new)) };
    let error =
        err!(FailedPrecondition, "{name} holds {what}, and was left untouched: {WIPE_ADVICE}");
    Err(Refused.because(error))
}

fn margin(device: &Device, offset: u64) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; BLANK_MARGIN_BYTES as usize];
    device.read_at(offset, &mut bytes).map(|()| bytes)
}

/// What its ends say that a disk without a label holds.
fn foreign_contents(device: &Device) -> io::Result<Option<&'static str>> {
    let (head, tail) =
        (margin(device, 0)?, margin(device, device.size_bytes() - BLANK_MARGIN_BYTES)?);
    let is_blank = head.iter().chain(&tail).all(|&byte| byte == 0);
    let what = || recognise_start(&head).or_else(|| recognise_end(&tail)).unwrap_or("unknown data");
    Ok((!is_blank).then(what))
}

/// What a disk holds, in words.
pub fn describe(name: &str, device: &Device) -> String {
    match label_of(name, device) {
        Ok(Some(label)) if !label.relies_on_spare() => format!("a disk of pool {}", label.pool()),
        _ => foreign_contents(device).ok().flatten().unwrap_or("nothing recognisable").into(),
    }
}
