//! The `vdisk` commands' arguments.

use std::path::PathBuf;

use api::{ImageName, NewVdisk, Settings, parse_size};
use clap::{Args, Subcommand};

use super::Waiting;

#[derive(Subcommand)]
pub enum VdiskCommand {
    /// Make a thin vDisk and serve it
    Create {
        #[command(flatten)]
        new: NewVdisk,
        /// Such as 10G; every unit is a power of 1024
        #[arg(long, value_parser = parse_size)]
        size: u64,
    },
    /// List the vDisks
    List,
    /// Show one vDisk, with its hosts, access rules and reservations, or one snapshot
    Show {
        #[arg(value_name = "NAME[@SNAP]")]
        image: ImageName,
    },
    /// Change a vDisk's replicas, tier, limits, node or protection, while it is served
    Set {
        name: String,
        #[command(flatten)]
        settings: Settings,
        #[command(flatten)]
        waiting: Waiting,
    },
    /// Give a vDisk another name, and so another NQN and IQN; no host may be attached
    Rename {
        name: String,
        /// Lower-case letters, digits, '-' and '.'
        #[arg(value_name = "NEW")]
        new_name: String,
    },
    /// Copy what a clone shares with its source, so that it no longer needs that; hosts go on
    Flatten { name: String },
    /// Have another node serve a vDisk; hosts see no error
    Move { name: String, node: String },
    /// Grow a vDisk; attached hosts are told
    Resize {
        name: String,
        /// Such as 20G; every unit is a power of 1024
        #[arg(long, value_parser = parse_size)]
        size: u64,
    },
    /// Keep a vDisk's present contents, and serve them read-only
    Snapshot {
        name: String,
        /// Lower-case letters, digits, '-' and '.'
        #[arg(value_name = "SNAP")]
        snapshot: String,
        /// Another vDisk that gets the snapshot, of the same moment; repeat it for more
        #[arg(long, value_name = "OTHER")]
        with: Vec<String>,
    },
    /// List the snapshots of one vDisk, or of all
    Snapshots { name: Option<String> },
    /// Make a writable vDisk that starts as a snapshot, with its source's settings and access rules
    #[command(mut_arg("name", |arg| arg.value_name("NEW")))]
    Clone {
        #[arg(value_name = "NAME@SNAP", value_parser = ImageName::parse_snapshot)]
        source: ImageName,
        #[command(flatten)]
        new: NewVdisk,
    },
    /// Return a vDisk to a snapshot's contents, and lose what it holds now
    Rollback {
        #[arg(value_name = "NAME@SNAP", value_parser = ImageName::parse_snapshot)]
        snapshot: ImageName,
        #[command(flatten)]
        consent: Consent,
    },
    /// Make a vDisk from a raw image; holes and zeros take no space
    Import {
        #[command(flatten)]
        new: NewVdisk,
        #[command(flatten)]
        image: ImageToImport,
    },
    /// Write a vDisk, as it is at this moment, or a snapshot to a sparse raw image
    Export {
        #[arg(value_name = "NAME[@SNAP]")]
        image: ImageName,
        /// '-' is standard output
        file: PathBuf,
        /// Write zeros for what cannot be read, and read even a vDisk that is offline
        #[arg(long)]
        salvage: bool,
        #[command(flatten)]
        consent: Consent,
    },
    /// Let hosts attach on any address, or change their secrets
    Allow {
        name: String,
        #[command(flatten)]
        whom: Whom,
        #[command(flatten)]
        secrets: Secrets,
    },
    /// Take back an `allow`, and disconnect the hosts that needed it
    Deny {
        name: String,
        #[command(flatten)]
        whom: Whom,
    },
    /// Delete a snapshot, or a vDisk with all its snapshots; clones live on
    Delete {
        #[arg(value_name = "NAME[@SNAP]")]
        image: ImageName,
        #[command(flatten)]
        consent: Consent,
    },
}

#[derive(Args)]
#[group(required = true, multiple = false)]
pub struct Whom {
    /// A host's NQN or iSCSI initiator name; repeat it, or put commas between several
    #[arg(long = "host", value_name = "HOST")]
    pub hosts: Vec<String>,
    /// Hosts that are not listed by name
    #[arg(long)]
    pub all: bool,
}

#[derive(Args)]
pub struct Secrets {
    /// What the host must prove: a CHAP secret, or a DHHC-1 key for NVMe; '-' is standard input
    #[arg(long, value_name = "FILE", conflicts_with = "all")]
    pub secret_file: Option<PathBuf>,
    /// What the target proves in turn, for mutual authentication
    #[arg(long, value_name = "FILE", requires = "secret_file", conflicts_with_all = ["all", "no_secret"])]
    pub target_secret_file: Option<PathBuf>,
    /// Drop both secrets, so that the host's name is enough
    #[arg(long, conflicts_with_all = ["all", "secret_file"])]
    pub no_secret: bool,
    /// Drop only the target's secret
    #[arg(long, conflicts_with_all = ["all", "target_secret_file"])]
    pub no_target_secret: bool,
}

#[derive(Args)]
pub struct ImageToImport {
    /// A file or a block device; '-' is standard input
    pub file: PathBuf,
    /// Needed for a pipe [default: the image's]
    #[arg(long, value_parser = parse_size)]
    pub size: Option<u64>,
    /// Accept a pipe that ends before --size, and fill the rest with zeros
    #[arg(long, requires = "size")]
    pub pad: bool,
    /// Take the bytes as they are, even if they look like qcow2 or another format
    #[arg(long)]
    pub raw: bool,
}

#[derive(Args)]
pub struct Consent {
    /// Do not ask before destroying data
    #[arg(long, short)]
    pub yes: bool,
}
