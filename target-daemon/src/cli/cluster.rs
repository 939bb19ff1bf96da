//! The options and commands of a cluster.

use std::net::{SocketAddr, SocketAddrV4};
use std::path::PathBuf;
use std::time::Duration;

use api::{OrOff, or_off, parse_period, parse_plain_name};
use clap::{Args, Subcommand};

use super::{Consent, ServeOptions, Waiting, parse_address};

const PEER_PORT: u16 = 7420;
const MULTICAST_PORT: u16 = 7421;
const MAX_NAME_BYTES: usize = 63;

#[derive(Args)]
#[command(next_help_heading = "Cluster")]
pub struct ClusterOptions {
    /// Join the cluster that this etcd keeps; give each of its members, with commas between
    #[arg(long, value_name = "URL", value_delimiter = ',')]
    #[arg(requires_all = ["node", "peer", "cluster_secret_file"])]
    pub etcd: Vec<String>,
    /// This node's name
    #[arg(long, value_name = "NAME", requires = "etcd", value_parser = parse_name)]
    pub node: Option<String>,
    /// Where the other nodes reach this one; port 0 picks a free port
    #[arg(long, value_name = "ADDR", requires = "etcd", value_parser = parse_peer)]
    pub peer: Option<SocketAddr>,
    /// A file of 16 bytes or more that every node has a copy of
    #[arg(long, value_name = "FILE", requires = "etcd")]
    pub cluster_secret_file: Option<PathBuf>,
    /// Replicas go to different racks, as far as there are any
    #[arg(long, value_name = "NAME", requires = "etcd", value_parser = parse_name)]
    pub rack: Option<String>,
    /// How long another node may be out of reach before its replicas are rebuilt
    #[arg(long, value_name = "PERIOD", default_value = "10m", value_parser = parse_period)]
    pub rebuild_after: Duration,
    /// How long the nodes must be steady, and then uneven, before vDisks move between them unasked
    #[arg(long, value_name = "PERIOD|off", default_value = "15s", value_parser = or_off(parse_period))]
    pub rebalance_after: OrOff<Duration>,
    /// Send calls for bids to this multicast group, such as 239.1.2.3:7421, and not to each node; give
    /// it to all nodes or to none
    #[arg(long, value_name = "ADDR", requires = "etcd", value_parser = parse_group)]
    pub bid_multicast: Option<SocketAddrV4>,
    /// Put before every key, so that clusters can share an etcd
    #[arg(long, value_name = "PREFIX", default_value = "/sidestep/")]
    pub etcd_prefix: String,
    /// The authorities that vouch for etcd, in PEM [default: the public ones]
    #[arg(long, value_name = "FILE", requires = "etcd")]
    pub etcd_ca_file: Option<PathBuf>,
    /// This node's certificate for etcd, in PEM
    #[arg(long, value_name = "FILE", requires_all = ["etcd", "etcd_key_file"])]
    pub etcd_cert_file: Option<PathBuf>,
    /// The key of that certificate
    #[arg(long, value_name = "FILE", requires = "etcd_cert_file")]
    pub etcd_key_file: Option<PathBuf>,
    /// Log in to etcd as this user
    #[arg(long, value_name = "NAME", requires_all = ["etcd", "etcd_password_file"])]
    pub etcd_user: Option<String>,
    /// That user's password
    #[arg(long, value_name = "FILE", requires = "etcd_user")]
    pub etcd_password_file: Option<PathBuf>,
}

#[derive(Args)]
pub struct RecoverOptions {
    /// Do not wait for this node, which is gone for good; repeat it for more
    #[arg(long, value_name = "NAME", requires = "accept_data_loss", value_parser = parse_name)]
    pub without: Vec<String>,
    /// Even if the nodes' copies may lack the last changes: vDisks may then lose their last writes, have
    /// unreadable ranges, or stay offline
    #[arg(long)]
    pub accept_data_loss: bool,
    #[command(flatten)]
    pub serve: ServeOptions,
}

#[derive(Args)]
pub struct DemoOptions {
    /// The etcd server to run
    #[arg(long, value_name = "PATH", default_value = "etcd")]
    pub etcd_binary: PathBuf,
    /// Serve on free ports of 127.0.0.1, and not on the usual ones of 127.0.0.1 to 127.0.0.3
    #[arg(long)]
    pub free_ports: bool,
}

#[derive(Subcommand)]
pub enum NodeCommand {
    /// Show each node's state, fullness and vDisks
    List,
    /// Move a node's vDisks and data to the others; hosts see no error
    Drain {
        name: String,
        /// Move only the vDisks, as for a reboot
        #[arg(long, conflicts_with = "cancel")]
        keep_data: bool,
        /// Put the node back into service
        #[arg(long)]
        cancel: bool,
        #[command(flatten)]
        waiting: Waiting,
    },
    /// Spread the vDisks evenly over the nodes and their shards now; hosts see no error
    Rebalance,
    /// Drop a stopped node from the cluster for good, and rebuild what it held
    Remove {
        name: String,
        /// Even if it may hold the only copy of something: vDisks may then lose their last writes, have
        /// unreadable ranges, or stay offline
        #[arg(long)]
        accept_data_loss: bool,
        /// Even if that takes a protected vDisk back to an earlier state
        #[arg(long, requires = "accept_data_loss")]
        even_protected: bool,
        #[command(flatten)]
        consent: Consent,
    },
}

fn parse_name(name: &str) -> Result<String, String> {
    parse_plain_name(name, "a name", MAX_NAME_BYTES)
}

fn parse_peer(text: &str) -> Result<SocketAddr, String> {
    let address = Some(parse_address(text, PEER_PORT)?).filter(|it| !it.ip().is_unspecified());
    address.ok_or("the other nodes connect to it, so give one of this machine's addresses".into())
}

fn parse_group(text: &str) -> Result<SocketAddrV4, String> {
    match parse_address(text, MULTICAST_PORT) {
        Ok(SocketAddr::V4(group)) if group.ip().is_multicast() && group.port() != 0 => Ok(group),
        _ => Err(format!("give an IPv4 multicast group, such as 239.1.2.3:{MULTICAST_PORT}")),
    }
}
