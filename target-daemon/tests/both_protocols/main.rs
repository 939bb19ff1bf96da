//! Hosts on NVMe/TCP and on iSCSI, sharing the vDisks of one daemon.

mod access;
mod addresses;
mod clones;
mod copy;
mod data;
mod discovery;
mod host;
mod limits;
mod local_users;
mod name_prefix;
mod qemu;
mod refusals;
mod reservations;
mod resize;
mod rig;
mod secrets;
mod snapshots;
mod space;
