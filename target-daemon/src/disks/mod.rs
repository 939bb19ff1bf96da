//! From a disk as the operator names it to an open device whose contents are known.

mod blank;
mod identity;
mod inspect;
mod labels;
mod media;
pub mod search;
mod signatures;
mod spec;
pub mod tiers;

pub use blank::{WIPE_ADVICE, check_blank, erase};
pub use identity::{names_device, names_same_disk};
pub use inspect::{
    Candidate, Fault, Unusable, describe, inspect_all, inspect_in_time, is_device_name, open_whole,
};
pub use labels::read_label;
use media::Media;
pub use spec::{named_disk, parse_disk_spec, transport_id};
