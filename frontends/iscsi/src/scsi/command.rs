//! One command, from its CDB to its status.

use block::{BlockError, BlockOp, Buf};
use getset::CopyGetters;
use vdisk::{Error, Op};

use super::plan::{AfterWrite, Plan};
use super::script::Steps;
use super::table::{self, Access};
use super::{Cdb, Disk, Extent, Nexus, SECTOR, Script, Sense, Status};
use super::{copy, mode, reservations, sbc};

/// What the iSCSI header says of a command's data, which need not agree with the CDB.
#[derive(Clone, Copy)]
pub(crate) struct Expected {
    pub bytes: usize,
    pub reads: bool,
    pub writes: bool,
}

impl Expected {
    pub fn data_out_bytes(self) -> usize {
        if self.writes { self.bytes } else { 0 }
    }

    pub fn data_in_bytes(self) -> usize {
        if self.reads && !self.writes { self.bytes } else { 0 }
    }
}

pub(crate) enum Start {
    Report(Vec<u8>),
    Run(Script),
}

#[derive(CopyGetters)]
pub(crate) struct Command {
    cdb: Cdb,
    access: Access,
    plan: Plan,
    #[getset(get_copy = "pub")]
    expected: Expected,
    /// The data that the CDB says the host will send.
    declared_bytes: usize,
    /// The first failure, or success so far.
    #[getset(get_copy = "pub")]
    status: Status,
    /// The list identifier under which a copy's progress is kept.
    #[getset(get_copy = "pub")]
    copy_id: Option<u8>,
}

impl Command {
    /// A command that cannot run comes back with its status set.
    pub fn new(
        cdb: Cdb,
        is_for_lun_0: bool,
        expected: Expected,
        disk: &Disk,
        nexus: &mut Nexus,
    ) -> Self {
        let (access, plan, status) = (Access::Always, Plan::Nothing, Status::Good);
        let mut command =
            Self { cdb, access, plan, expected, declared_bytes: 0, status, copy_id: None };
        if let Err(sense) = command.decode(is_for_lun_0, disk, nexus) {
            (command.plan, command.status) = (Plan::Nothing, sense.into());
        }
        command
    }

    fn decode(&mut self, is_for_lun_0: bool, disk: &Disk, nexus: &mut Nexus) -> Result<(), Sense> {
        if !is_for_lun_0 {
            self.plan = table::plan_for_no_lun(&self.cdb)?;
            return Ok(());
        }
        if !table::ignores_attentions(&self.cdb) {
            nexus.take_attention().map_or(Ok(()), Err)?;
        }
        (self.plan, self.access) = table::plan(&self.cdb, disk)?;
        self.declared_bytes = self.plan.host_data_bytes();
        // The gate never sees a write of nothing, or one that lacks its data.
        if disk.is_read_only && self.plan.is_write() {
            return Err(Sense::WRITE_PROTECTED);
        }
        let offered = self.expected.data_out_bytes();
        if let Some(byte) = sbc::field_of_exact_length(&self.cdb) {
            return super::check_field(byte, offered == self.declared_bytes);
        }
        match &mut self.plan {
            _ if offered >= self.declared_bytes => {}
            // RFC 7143 11.4.5.1: what the host does send is written, and the rest is an overflow.
            Plan::Write(extent, _)
                if self.expected.writes && (offered as u64).is_multiple_of(SECTOR) =>
            {
                extent.len = offered as u64;
            }
            _ => return Err(Sense::INVALID_INFORMATION_UNIT),
        }
        Ok(())
    }

    /// The first failure is the one reported.
    pub fn fail(&mut self, status: Status) {
        if self.status == Status::Good {
            self.status = status;
        }
    }

    /// A copy and a change of reservations bring parameters.
    pub fn may_change_data(&self) -> bool {
        self.plan.is_write() || self.expected.writes
    }

    /// How much of the host's data the command needs before it can start.
    pub fn host_data_bytes(&self) -> usize {
        self.plan.host_data_bytes()
    }

    /// `data` holds `host_data_bytes`, unless that is zero.
    pub fn start(
        &mut self,
        data: Option<Buf>,
        disk: &Disk,
        nexus: &mut Nexus,
    ) -> Result<Start, Status> {
        if !self.access.is_allowed(&disk.reservations.table(), &nexus.host().initiator) {
            return Err(Status::ReservationConflict);
        }
        if let Plan::Report { reporter, allocation_bytes } = self.plan {
            let mut report = reporter(&self.cdb, disk, nexus)?;
            report.truncate(allocation_bytes);
            return Ok(Start::Report(report));
        }
        Ok(Start::Run(match data {
            Some(data) => self.script_with(data, disk, nexus)?,
            None => self.script_without_data(nexus),
        }))
    }

    fn script_without_data(&self, nexus: &mut Nexus) -> Script {
        match self.plan {
            Plan::Read(extent) | Plan::Verify(extent) => Script::of(Steps::Reads(extent)),
            Plan::Zero(Extent { offset, len }) => {
                Script::one(Op::Block(BlockOp::Zero { offset, len }))
            }
            Plan::Prefetch(Extent { offset, len })
            | Plan::LbaStatus { rest_of_disk: Extent { offset, len }, .. } => {
                Script::one(Op::Allocation { offset, len })
            }
            Plan::Change(change) => {
                nexus.note_change(change);
                Script::one(Op::Reservation(change))
            }
            // A transfer length or a parameter list length of zero is no error.
            _ => Script::default(),
        }
    }

    fn script_with(&mut self, data: Buf, disk: &Disk, nexus: &mut Nexus) -> Result<Script, Sense> {
        Ok(match self.plan {
            Plan::Write(Extent { offset, len }, after) => {
                let write = |data| Op::Block(BlockOp::Write { offset, data });
                let check = match after {
                    AfterWrite::Nothing => return Ok(Script::one(write(data))),
                    AfterWrite::ReadBack => Op::Block(BlockOp::Read { offset, len: len as usize }),
                    AfterWrite::Compare => Op::Compare { offset, expected: data.clone() },
                };
                Script::of(Steps::List(vec![write(data), check].into_iter()))
            }
            Plan::Compare(Extent { offset, .. }) => {
                Script::one(Op::Compare { offset, expected: data })
            }
            Plan::CompareAndWrite { offset } => {
                let half = data.len() / 2;
                let (expected, data) = (data.slice(0..half), data.slice(half..data.len()));
                Script::one(Op::CompareAndWrite { offset, expected, data })
            }
            Plan::WriteSame(Extent { offset, len }) => {
                Script::one(Op::WriteSame { offset, len, sector: data })
            }
            Plan::Unmap { .. } => Script::of(Steps::Ranges(sbc::check_unmap_list(&data, disk)?)),
            Plan::Copy { .. } => {
                let ops = copy::parse(&data, disk)?;
                self.copy_id = nexus.copies_mut().begin(&data, &ops)?;
                Script::of(Steps::List(ops.into_iter()))
            }
            Plan::PersistentReserveOut => {
                Script::one(Op::Reservation(reservations::change(&self.cdb, &data, disk)?))
            }
            Plan::ModeSelect { .. } => {
                mode::check_selection(&self.cdb, &data, disk)?;
                Script::default()
            }
            _ => unreachable!("no other command takes data"),
        })
    }

    /// The bytes that the gate owes the host, if this is a READ.
    pub fn read_bytes(&self) -> Option<usize> {
        if let Plan::Read(extent) = self.plan { Some(extent.len as usize) } else { None }
    }

    /// The answer to GET LBA STATUS, if this is one.
    pub fn lba_status(&self, is_mapped: bool, len: u64) -> Option<Buf> {
        let Plan::LbaStatus { rest_of_disk, allocation_bytes } = self.plan else { return None };
        let report = sbc::lba_status(Extent { len, ..rest_of_disk }, is_mapped);
        Some(Buf::copy_from(&report[..report.len().min(allocation_bytes)]))
    }

    /// QEMU retries only two answers: a unit attention at once, and BUSY after a pause. Neither is
    /// given to a command for which running twice would differ from running once.
    pub fn status_for(&self, error: Error, disk: &Disk) -> Status {
        use Plan::{Change, CompareAndWrite, Copy, PersistentReserveOut};
        match (&self.plan, error) {
            // Its errors may be another vDisk's, and so must not be taken for this one's.
            (Copy { .. }, _) => copy::status_for(error),
            (CompareAndWrite { .. } | Change(_) | PersistentReserveOut, _) => error.into(),
            // Both would keep a host on a stranded path, though it may have one that works.
            (_, Error::PathLost) if !disk.is_stranded() => Sense::COMMANDS_CLEARED.into(),
            (_, Error::Block(BlockError::Unavailable)) => Status::Busy,
            _ => error.into(),
        }
    }

    /// `report_bytes` is what the command had for the host, and `received_bytes` what it took.
    /// Above zero is an overflow, and below it an underflow.
    pub fn residual(&self, report_bytes: usize, received_bytes: usize) -> isize {
        let offered = self.expected.data_out_bytes();
        let (room, wanted) = match self.declared_bytes {
            0 if report_bytes == 0 => (self.expected.bytes, 0),
            0 => (self.expected.data_in_bytes(), report_bytes),
            declared if declared > offered => (offered, declared),
            declared => (self.expected.bytes, declared.min(received_bytes)),
        };
        wanted as isize - room as isize
    }
}
