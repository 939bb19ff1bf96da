//! Several nodes' shards in one process, joined by loopback, with real hosts.

mod multipath;
mod rig;
