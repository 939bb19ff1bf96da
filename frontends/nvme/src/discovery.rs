//! The discovery log, which tells a host where it can attach.

use std::net::SocketAddr;

use derive_new::new;

use crate::connect::ANY_CONTROLLER;
use crate::fields::PutFields;
use crate::limits::MAX_QUEUE_ENTRIES;

/// The well-known name of every discovery subsystem.
pub const DISCOVERY_NQN: &str = "nqn.2014-08.org.nvmexpress.discovery";

/// The size of the log's header, and of each entry.
const RECORD_BYTES: usize = 1024;

/// One subsystem at one address.
#[derive(Debug, Clone, PartialEq, Eq, new)]
pub struct DiscoveryEntry {
    pub subsystem_nqn: String,
    /// An address that the host can reach, so never a wildcard.
    pub address: SocketAddr,
    /// The same for every entry of one listener.
    pub port_id: u16,
}

impl DiscoveryEntry {
    fn write(&self, trtype: u8, record: &mut [u8]) {
        // A dual-stack listener knows an IPv4 address in its IPv6 form, which the host does not.
        let ip = self.address.ip().to_canonical();
        record[0] = trtype;
        record[1] = if ip.is_ipv4() { 1 } else { 2 }; // ADRFAM
        record[2] = 2; // SUBTYPE: an NVM subsystem
        record[3] = 0b100; // TREQ: SQ flow control may be disabled
        record.put_u16(4, self.port_id);
        record.put_u16(6, ANY_CONTROLLER);
        record.put_u16(8, MAX_QUEUE_ENTRIES as u16); // ASQSZ
        record.put_text(32, 32, &self.address.port().to_string()); // TRSVCID
        record.put_nqn(256, &self.subsystem_nqn);
        record.put_text(512, 256, &ip.to_string()); // TRADDR
    }
}

#[derive(Default)]
pub(crate) struct DiscoveryLog {
    pub trtype: u8,
    pub generation: u64,
    pub entries: Vec<DiscoveryEntry>,
}

impl DiscoveryLog {
    /// The log from `offset`, or `None` past its end. Hosts read a long log in small parts, so only
    /// the records that `len` bytes reach are built.
    pub fn read(&self, offset: usize, len: usize) -> Option<Vec<u8>> {
        if offset > (1 + self.entries.len()) * RECORD_BYTES {
            return None;
        }
        let (first_record, skipped_bytes) = (offset / RECORD_BYTES, offset % RECORD_BYTES);
        let mut records = vec![0; (skipped_bytes + len).next_multiple_of(RECORD_BYTES)];
        for (index, record) in (first_record..).zip(records.chunks_mut(RECORD_BYTES)) {
            if index == 0 {
                record.put_u64(0, self.generation);
                record.put_u64(8, self.entries.len() as u64);
            } else if let Some(entry) = self.entries.get(index - 1) {
                entry.write(self.trtype, record);
            }
        }
        Some(records.split_off(skipped_bytes))
    }
}
