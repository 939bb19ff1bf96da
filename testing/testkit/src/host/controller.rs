//! An association with a controller: its admin queue, keep-alive and I/O queues.

use std::net::SocketAddr;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, Weak};
use std::thread;
use std::time::{Duration, Instant};

use super::authentication::authenticate;
use super::command::NAMESPACE_ID;
use super::error::require;
use super::queue::DEPTH_MAX;
use super::{
    Command, DiscoveryEntry, Endpoint, Error, Identity, Namespace, Options, Queue, Result,
};
use crate::wire::le64;

const DISCOVERY_NQN: &str = "nqn.2014-08.org.nvmexpress.discovery";
const DISCOVERY_LOG: u8 = 0x70;
const DISCOVERY_RECORD_BYTES: usize = 1024;
const DISCOVERY_RECORDS_MAX: u64 = 1 << 16;
const DISCOVERY_ATTEMPTS: usize = 10;

const ADMIN_DEPTH: u16 = 31;
const ANY_CONTROLLER: u16 = 0xffff;
/// ATR, in the answer to Connect.
const AUTHENTICATION_REQUIRED: u64 = 1 << 17;
const NQN_BYTES_MAX: usize = 223;

const CAP: u32 = 0x00;
const CC: u32 = 0x14;
const CSTS: u32 = 0x1c;
/// EN, with 64-byte submission entries and 16-byte completion entries.
const CC_ENABLE: u32 = 1 | 6 << 16 | 4 << 20;

/// An enabled controller. Dropping it closes the admin queue, which ends its I/O queues too.
#[derive(getset::Getters)]
pub struct Controller {
    endpoint: Endpoint,
    options: Options,
    admin: Arc<Mutex<Queue>>,
    id: u16,
    #[getset(get = "pub")]
    identity: Identity,
    depth_max: usize,
    queues_granted: u16,
    queues_opened: u16,
    /// The keep-alive thread ends when this is dropped.
    _alive: mpsc::Sender<()>,
}

impl Controller {
    pub fn connect(endpoint: &Endpoint, options: &Options) -> Result<Self> {
        let (mut admin, id) = join(endpoint, options, ANY_CONTROLLER, 0, ADMIN_DEPTH)?;
        let cap = admin.execute(&Command::get_property(CAP, true), &[])?.result;
        enable(&mut admin, options.timeout)?;
        let page_shift = 12 + (cap >> 48 & 0xf) as u32;
        let identity =
            Identity::parse(admin.execute(&Command::identify(1, 0), &[])?.data, page_shift);
        let queues_granted = if endpoint.nqn == DISCOVERY_NQN {
            0
        } else {
            let granted = admin.execute(&Command::ask_for_queues(), &[])?.result;
            (granted as u16).min((granted >> 16) as u16).saturating_add(1)
        };
        let admin = Arc::new(Mutex::new(admin));
        Ok(Self {
            endpoint: endpoint.clone(),
            options: options.clone(),
            _alive: keep_alive(Arc::downgrade(&admin), options.keep_alive),
            admin,
            id,
            identity,
            depth_max: usize::from(cap as u16).min(DEPTH_MAX),
            queues_granted,
            queues_opened: 0,
        })
    }

    /// Asks about namespace 1.
    pub fn namespace(&self) -> Result<Namespace> {
        Namespace::parse(&self.admin(&Command::identify(0, NAMESPACE_ID))?)
    }

    /// Runs an admin command, and returns the data of its reply.
    pub fn admin(&self, command: &Command) -> Result<Vec<u8>> {
        let mut admin = self.admin.lock().expect("no command panics");
        Ok(admin.execute(command, &[])?.data.to_vec())
    }

    /// Waits for an asynchronous event, and returns its dword. No Keep Alive is sent meanwhile.
    pub fn next_event(&self) -> Result<u32> {
        let mut admin = self.admin.lock().expect("no command panics");
        Ok(admin.execute(&Command::new("Asynchronous Event Request", 0x0c, 0), &[])?.result as u32)
    }

    /// Opens one more I/O queue, for `depth` commands at once.
    pub fn open_queue(&mut self, depth: usize) -> Result<Queue> {
        if !(1..=self.depth_max).contains(&depth) {
            let limit = format!("a queue of this target holds 1 to {} commands", self.depth_max);
            return Err(Error::Unsupported(format!("{limit}, not {depth}")));
        }
        if self.queues_opened == self.queues_granted {
            let limit = format!("this target gives a host {} I/O queues", self.queues_granted);
            return Err(Error::Unsupported(limit));
        }
        self.queues_opened += 1;
        let (mut queue, _) =
            join(&self.endpoint, &self.options, self.id, self.queues_opened, depth as u16)?;
        let limit = self.options.in_capsule_data.then_some(self.identity.in_capsule_bytes_max);
        queue.set_in_capsule_bytes_max(limit.unwrap_or(0));
        Ok(queue)
    }
}

/// Reads the discovery log at `address`.
pub fn discover(address: SocketAddr, options: &Options) -> Result<Vec<DiscoveryEntry>> {
    let endpoint = Endpoint { address, nqn: DISCOVERY_NQN.into() };
    let controller = Controller::connect(&endpoint, options)?;
    // The header takes the place of record 0.
    let record = |index: u64| {
        let offset = index * DISCOVERY_RECORD_BYTES as u64;
        controller.admin(&Command::log_page(DISCOVERY_LOG, offset, DISCOVERY_RECORD_BYTES))
    };
    for _ in 0..DISCOVERY_ATTEMPTS {
        let header = record(0)?;
        let (generation, records) = (le64(&header, 0), le64(&header, 8));
        require!(records <= DISCOVERY_RECORDS_MAX, "the discovery log claims {records} records");
        let entries =
            (1..=records).map(|index| Ok(DiscoveryEntry::parse(&record(index)?))).collect();
        if le64(&record(0)?, 0) == generation {
            return entries;
        }
    }
    Err(Error::Protocol("the discovery log changes every time it is read".into()))
}

/// Opens queue `qid`, authenticates if asked to, and also returns the controller's identifier.
fn join(
    endpoint: &Endpoint,
    options: &Options,
    cntlid: u16,
    qid: u16,
    depth: u16,
) -> Result<(Queue, u16)> {
    let mut data = [0; 1024];
    data[..16].copy_from_slice(&options.host_id);
    data[16..18].copy_from_slice(&cntlid.to_le_bytes());
    for (at, nqn) in [(256, &endpoint.nqn), (512, &options.host_nqn)] {
        if nqn.len() > NQN_BYTES_MAX {
            return Err(Error::Unsupported(format!("{nqn} is over {NQN_BYTES_MAX} bytes long")));
        }
        data[at..at + nqn.len()].copy_from_slice(nqn.as_bytes());
    }
    let mut queue = Queue::open(endpoint.address, depth, options)?;
    let keep_alive = if qid == 0 { options.keep_alive } else { Duration::ZERO };
    let result = queue.execute(&Command::connect(qid, depth, keep_alive), &data)?.result;
    if let Some(key) = options.key.as_ref().filter(|_| result & AUTHENTICATION_REQUIRED != 0) {
        authenticate(&mut queue, key, &options.host_nqn, &endpoint.nqn)?;
    }
    Ok((queue, result as u16))
}

fn enable(admin: &mut Queue, timeout: Duration) -> Result<()> {
    admin.execute(&Command::set_property(CC, CC_ENABLE), &[])?;
    let start = Instant::now();
    while admin.execute(&Command::get_property(CSTS, false), &[])?.result & 1 == 0 {
        require!(start.elapsed() < timeout, "the controller did not become ready");
        thread::sleep(Duration::from_millis(1));
    }
    Ok(())
}

/// Sends Keep Alive until the result is dropped. A failure shows in the next command on any queue.
fn keep_alive(admin: Weak<Mutex<Queue>>, timeout: Duration) -> mpsc::Sender<()> {
    let (alive, dropped) = mpsc::channel();
    if !timeout.is_zero() {
        thread::spawn(move || {
            while dropped.recv_timeout(timeout / 3) == Err(RecvTimeoutError::Timeout)
                && let Some(admin) = admin.upgrade()
                && let Ok(mut admin) = admin.lock()
                && admin.execute(&Command::new("Keep Alive", 0x18, 0), &[]).is_ok()
            {}
        });
    }
    alive
}
