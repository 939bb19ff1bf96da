//! SPDK's state for the whole process: its start, its memory and its end.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use block::DmaRegistry;

use super::shim;
use crate::predecessor::outwait;

const HUGE_PAGE_BYTES: usize = 2 << 20;
/// SPDK's own heap in huge pages. It takes more when it needs them.
const HUGE_HEAP_MIB: i32 = 32;
/// A heap of ordinary pages cannot grow, but costs only as much as is used.
const PLAIN_HEAP_MIB: i32 = 1024;
const FREE_HUGE_PAGES: &str = "/sys/kernel/mm/hugepages/hugepages-2048kB/free_hugepages";
/// How long an exit waits for devices to shut down.
const EXIT_WAIT: Duration = Duration::from_secs(5);

/// Whether SPDK has huge pages, or why it could not start. It gets only one try.
static STARTED: OnceLock<Result<bool, String>> = OnceLock::new();
static PCIE_IS_EXPECTED: AtomicBool = AtomicBool::new(false);
static IS_EXITING: AtomicBool = AtomicBool::new(false);
static OPEN_DEVICES: AtomicUsize = AtomicUsize::new(0);

pub fn expect_pcie() {
    PCIE_IS_EXPECTED.store(true, Relaxed);
}

/// Starts SPDK unless it runs. `wait` is for the huge pages of a process that is dying.
pub fn start(for_pcie: bool, wait: Duration) -> io::Result<()> {
    let mut huge_pages = false;
    if STARTED.get().is_none() && (for_pcie || PCIE_IS_EXPECTED.load(Relaxed)) {
        match outwait(wait, io::ErrorKind::OutOfMemory, check_huge_pages) {
            Ok(()) => huge_pages = true,
            Err(error) if for_pcie => return Err(error),
            Err(_) => {}
        }
    }
    match STARTED.get_or_init(|| start_once(huge_pages)) {
        Ok(false) if for_pcie => Err(io::Error::other(
            "SPDK was started without huge pages, for TCP: restart with this disk among the others",
        )),
        Ok(_) => {
            if for_pcie {
                DmaRegistry { register, unregister }.install();
            }
            Ok(())
        }
        Err(reason) => Err(io::Error::other(reason.clone())),
    }
}

fn check_huge_pages() -> io::Result<()> {
    let free = fs::read_to_string(FREE_HUGE_PAGES).ok().and_then(|text| text.trim().parse().ok());
    let (free, needed) = (free.unwrap_or(0), HUGE_HEAP_MIB / 2);
    if free >= needed {
        return Ok(());
    }
    let reason = format!(
        "PCIe needs at least {needed} free huge pages of 2 MiB, and there are {free}: raise the \
         sysctl vm.nr_hugepages"
    );
    Err(io::Error::new(io::ErrorKind::OutOfMemory, reason))
}

fn start_once(huge_pages: bool) -> Result<bool, String> {
    let heap_mib = if huge_pages { HUGE_HEAP_MIB } else { PLAIN_HEAP_MIB };
    // SAFETY: this runs once, under `STARTED`, and before any other call to SPDK.
    let start = move || match unsafe { shim::sidestep_start(huge_pages, heap_mib, farewell) } {
        0 => Ok(huge_pages),
        _ => Err(shim::with_complaint("SPDK cannot start")),
    };
    // DPDK pins the thread that starts it, so that is one with nothing else to do.
    let starter = thread::Builder::new().spawn(start).map_err(|error| error.to_string())?;
    starter.join().expect("the start does not panic")
}

/// Lets PCIe devices reach a huge page. Returns whether they can.
///
/// # Safety
/// `start` must be a mapped huge page, which stays so until it is unregistered.
unsafe fn register(start: *mut u8) -> bool {
    // SAFETY: this is installed only once SPDK runs, and the caller vouches for the page.
    let is_registered = unsafe { shim::spdk_mem_register(start, HUGE_PAGE_BYTES) } == 0;
    if !is_registered {
        // SAFETY: a failed registration stays on SPDK's books, and no request has used the page.
        unsafe { unregister(start) };
    }
    is_registered
}

/// # Safety
/// `start` must have been given to `register`, and no request may be using its page.
unsafe fn unregister(start: *mut u8) {
    // SAFETY: the caller vouches that no device needs the page.
    unsafe { shim::spdk_mem_unregister(start, HUGE_PAGE_BYTES) };
}

pub fn is_registered(address: *const u8) -> bool {
    // SAFETY: SPDK runs with huge pages once DMA is wanted, and only looks the address up.
    DmaRegistry::is_installed() && unsafe { shim::sidestep_is_registered(address) }
}

/// Makes the process's exit wait a little, for as long as it exists.
pub struct ExitHold(());

impl ExitHold {
    pub fn new() -> Self {
        OPEN_DEVICES.fetch_add(1, Relaxed);
        Self(())
    }

    pub fn is_awaited(&self) -> bool {
        IS_EXITING.load(Relaxed)
    }
}

impl Drop for ExitHold {
    fn drop(&mut self) {
        OPEN_DEVICES.fetch_sub(1, Relaxed);
    }
}

/// Runs as the process exits.
extern "C" fn farewell() {
    IS_EXITING.store(true, Relaxed);
    let deadline = Instant::now() + EXIT_WAIT;
    while OPEN_DEVICES.load(Relaxed) > 0 && Instant::now() < deadline {
        thread::sleep(Duration::from_millis(5));
    }
}
