//! Stands in for the SPDK back end in a build without it. No device can be opened.

#[cfg(test)]
mod status;

use std::io;

use block::{DiskError, DiskOp};

use crate::{DeviceError, DeviceOptions, TransportId};

pub enum Namespace {}

impl Namespace {
    pub fn open(id: &TransportId, _: &DeviceOptions) -> Result<(Self, u64), DeviceError> {
        let reason =
            "this build has no SPDK: build with `--features spdk`, as in docs/guides/spdk.md";
        Err(DeviceError::Unsuitable { path: id.disk_name().into(), reason: reason.into() })
    }

    pub fn id(&self) -> &TransportId {
        match *self {}
    }

    pub fn is_lost(&self) -> bool {
        match *self {}
    }

    pub fn lane(&self) -> Lane {
        match *self {}
    }

    pub fn perform(&self, _: DiskOp) -> io::Result<DiskOp> {
        match *self {}
    }
}

pub enum Lane {}

impl Lane {
    pub fn is_busy(&self) -> bool {
        match *self {}
    }

    pub fn submit(&mut self, _: DiskOp, _: u64) {
        match *self {}
    }

    pub fn poll(&mut self, _: impl FnMut((u64, DiskOp, Result<(), DiskError>))) {
        match *self {}
    }
}

pub fn expect_pcie() {}
