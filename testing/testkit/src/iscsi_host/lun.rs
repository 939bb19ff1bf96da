//! The SCSI commands of a disk with 512-byte blocks.

use super::error::require;
use super::{Data, Endpoint, Error, Options, Result, Sense, Session};
use crate::wire::{be32, be64};

const BLOCK_BYTES: u64 = 512;
const TRANSFER_BYTES_MAX: usize = 1 << 20;
/// As many in a row as QEMU bears.
const ATTENTIONS_MAX: usize = 10;
const ALLOCATION_BYTES: u16 = 4096;
/// What ESXi moves with one segment of a copy.
const COPY_SEGMENT_BYTES: u64 = 4 << 20;
/// The code set, type and length that head a logical unit's 16-byte NAA designator.
const NAA_DESIGNATOR: [u8; 4] = [0x01, 0x03, 0, 16];

/// One end of a copy: a disk's NAA identifier, and an offset.
pub type Place = ([u8; 16], u64);

/// LUN 0 of a target. Offsets and lengths are in bytes, and whole blocks. A command that meets a
/// unit attention is sent again. `kind` is a reservation type as SPC numbers them.
pub struct Lun {
    session: Session,
    attentions: Vec<Sense>,
}

impl Lun {
    pub fn connect(endpoint: &Endpoint, options: &Options) -> Result<Self> {
        Ok(Self { session: Session::log_in(endpoint, options)?, attentions: Vec::new() })
    }

    pub fn into_session(self) -> Session {
        self.session
    }

    /// The unit attentions since the last call.
    pub fn take_attentions(&mut self) -> Vec<Sense> {
        std::mem::take(&mut self.attentions)
    }

    /// Runs any command, and returns the data that the target sent.
    pub fn execute(&mut self, cdb: &[u8], data: Data) -> Result<Vec<u8>> {
        for _ in 0..ATTENTIONS_MAX {
            match self.session.execute(cdb, data) {
                Err(Error::CheckCondition(sense)) if sense.is_unit_attention() => {
                    self.attentions.push(sense);
                }
                outcome => return outcome,
            }
        }
        Err(Error::Protocol(format!("the unit attentions do not end: {:02x?}", self.attentions)))
    }

    pub fn size_bytes(&mut self) -> Result<u64> {
        let data = self.execute(&cdb_16([0x9e, 0x10], 0, 32), Data::In(32))?;
        require(data.len() == 32, "READ CAPACITY(16) has 32 bytes")?;
        require(u64::from(be32(&data, 8)) == BLOCK_BYTES, "a block has 512 bytes")?;
        Ok((be64(&data, 0) + 1) * BLOCK_BYTES)
    }

    /// The identifier by which a copy names this disk.
    pub fn naa_id(&mut self) -> Result<[u8; 16]> {
        let [high, low] = ALLOCATION_BYTES.to_be_bytes();
        let page = self.execute(&[0x12, 1, 0x83, high, low], Data::In(ALLOCATION_BYTES.into()))?;
        let mut rest = page.get(4..).unwrap_or_default();
        while let Some((head, body)) = rest.split_first_chunk() {
            if let (&NAA_DESIGNATOR, Some(id)) = (head, body.first_chunk()) {
                return Ok(*id);
            }
            rest = body.get(head[3].into()..).unwrap_or_default();
        }
        Err(Error::Protocol("VPD page 83h has no NAA designator of 16 bytes".into()))
    }

    pub fn read(&mut self, offset: u64, bytes: usize) -> Result<Vec<u8>> {
        let mut data = Vec::with_capacity(bytes);
        for start in (0..bytes).step_by(TRANSFER_BYTES_MAX) {
            let piece = (bytes - start).min(TRANSFER_BYTES_MAX);
            let cdb = on_blocks(0x88, offset + start as u64, piece);
            data.extend(self.execute(&cdb, Data::In(piece))?);
        }
        require(data.len() == bytes, "a read that succeeds is whole").map(|()| data)
    }

    pub fn write(&mut self, offset: u64, data: &[u8]) -> Result<()> {
        for (index, piece) in data.chunks(TRANSFER_BYTES_MAX).enumerate() {
            let offset = offset + (index * TRANSFER_BYTES_MAX) as u64;
            self.execute(&on_blocks(0x8a, offset, piece.len()), Data::Out(piece))?;
        }
        Ok(())
    }

    /// Writes `data` if the disk holds `expected`, and says whether it did.
    pub fn compare_and_write(&mut self, offset: u64, expected: &[u8], data: &[u8]) -> Result<bool> {
        let both = [expected, data].concat();
        match self.execute(&on_blocks(0x89, offset, data.len()), Data::Out(&both)) {
            Err(Error::CheckCondition(Sense::MISCOMPARE)) => Ok(false),
            outcome => outcome.map(|_| true),
        }
    }

    pub fn write_same(&mut self, offset: u64, bytes: usize, block: &[u8]) -> Result<()> {
        self.execute(&on_blocks(0x93, offset, bytes), Data::Out(block)).map(drop)
    }

    pub fn unmap(&mut self, offset: u64, bytes: u64) -> Result<()> {
        let mut list = [0; 24];
        (list[1], list[3]) = (22, 16);
        list[8..16].copy_from_slice(&blocks(offset).to_be_bytes());
        list[16..20].copy_from_slice(&(blocks(bytes) as u32).to_be_bytes());
        self.execute(&[0x42, 0, 0, 0, 0, 0, 0, 0, 24], Data::Out(&list)).map(drop)
    }

    /// EXTENDED COPY in the form that ESXi sends: two disks and one segment for each command.
    pub fn copy(&mut self, source: Place, destination: Place, bytes: u64) -> Result<()> {
        for start in (0..bytes).step_by(COPY_SEGMENT_BYTES as usize) {
            // The list identifier is not used, and the descriptors take 64 and 28 bytes.
            let mut list = vec![0, 0x18, 0, 64, 0, 0, 0, 0, 0, 0, 0, 28, 0, 0, 0, 0];
            for (id, _) in [source, destination] {
                list.extend([0xe4, 0, 0, 0].iter().chain(&NAA_DESIGNATOR).chain(&id));
                list.extend(BLOCK_BYTES.to_be_bytes());
            }
            list.extend([0x02, 0, 0, 24, 0, 0, 0, 1, 0, 0]);
            list.extend((blocks(COPY_SEGMENT_BYTES.min(bytes - start)) as u16).to_be_bytes());
            for (_, offset) in [source, destination] {
                list.extend(blocks(offset + start).to_be_bytes());
            }
            self.execute(&cdb_16([0x83, 0], 0, list.len() as u32), Data::Out(&list))?;
        }
        Ok(())
    }

    pub fn register(&mut self, key: u64) -> Result<()> {
        self.reserve_out(0x00, 0, [0, key])
    }

    pub fn reserve(&mut self, key: u64, kind: u8) -> Result<()> {
        self.reserve_out(0x01, kind, [key, 0])
    }

    pub fn release(&mut self, key: u64, kind: u8) -> Result<()> {
        self.reserve_out(0x02, kind, [key, 0])
    }

    pub fn preempt(&mut self, key: u64, victim_key: u64, kind: u8) -> Result<()> {
        self.reserve_out(0x04, kind, [key, victim_key])
    }

    pub fn registered_keys(&mut self) -> Result<Vec<u64>> {
        Ok(self.reserve_in(0x00)?.chunks_exact(8).map(|key| be64(key, 0)).collect())
    }

    /// The key and the type of the persistent reservation.
    pub fn reservation(&mut self) -> Result<Option<(u64, u8)>> {
        Ok(self.reserve_in(0x01)?.first_chunk::<16>().map(|held| (be64(held, 0), held[13] & 0xf)))
    }

    fn reserve_out(&mut self, action: u8, kind: u8, [key, other]: [u64; 2]) -> Result<()> {
        let list = [key, other, 0].map(u64::to_be_bytes);
        let cdb = [0x5f, action, kind, 0, 0, 0, 0, 0, 24];
        self.execute(&cdb, Data::Out(list.as_flattened())).map(drop)
    }

    /// The data after its header.
    fn reserve_in(&mut self, action: u8) -> Result<Vec<u8>> {
        let [high, low] = ALLOCATION_BYTES.to_be_bytes();
        let cdb = [0x5e, action, 0, 0, 0, 0, 0, high, low];
        let mut data = self.execute(&cdb, Data::In(ALLOCATION_BYTES.into()))?;
        let is_whole = data.len() >= 8 && be32(&data, 4) as usize == data.len() - 8;
        require(is_whole, "PERSISTENT RESERVE IN states its length").map(|()| data.split_off(8))
    }
}

fn blocks(bytes: u64) -> u64 {
    assert!(bytes.is_multiple_of(BLOCK_BYTES), "{bytes} bytes are not whole blocks");
    bytes / BLOCK_BYTES
}

fn on_blocks(opcode: u8, offset: u64, bytes: usize) -> Vec<u8> {
    cdb_16([opcode, 0], blocks(offset), blocks(bytes as u64) as u32)
}

fn cdb_16(start: [u8; 2], lba: u64, length: u32) -> Vec<u8> {
    [&start[..], &lba.to_be_bytes(), &length.to_be_bytes(), &[0; 2]].concat()
}
