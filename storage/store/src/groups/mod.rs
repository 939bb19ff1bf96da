//! A vDisk's groups: where each is, which are open, and the appends and fetches under way on them.
//!
//! It knows nothing of what the blocks mean. What ends here, and concerns the journal, the map or a
//! read, is returned for the volume to pass on.

mod append;
mod copy;
mod fetch;
mod io;
mod open;
mod policy;
mod restore;
mod roots;
mod sizing;
mod state;
mod stock;
mod stored_table;
mod survey;
mod table;

pub(crate) use append::{Doubted, Progress, WAIT_FOR_FULL_GROUP_NS};
pub(crate) use fetch::{FetchError, Fetched, Fetcher, ForRead, MAX_FETCH_BLOCKS, Piece};
pub(crate) use io::{CHUNK_BLOCKS, GroupIo};
pub(crate) use open::{KEPT_BLOCKS, Need, OpenGroup, SMALLEST_RECORD};
pub(crate) use policy::HeldBack;
pub(crate) use restore::Restoration;
pub(crate) use state::Groups;
pub(crate) use stock::{cost_blocks, is_worth_cleaning};
pub(crate) use stored_table::{Appendix, TableWriter};
pub(crate) use survey::{Copy, Depth, Survey};
pub(crate) use table::{Group, Stage, Stream, Table};
