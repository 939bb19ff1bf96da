//! How the groups' replicas compare with what the vDisk asks for.

use crate::format::Replicas;
use crate::groups::Groups;
use crate::pool::CanLose;
use crate::shard::Members;

#[derive(Default)]
pub(crate) struct Redundancy {
    /// Groups with no working replica, with too few that count, and with too many.
    pub stranded: u64,
    pub short: u64,
    pub over: u64,
    pub can_lose: CanLose,
}

impl Redundancy {
    /// `is_open` says whether the table is known.
    pub fn of(groups: &mut Groups, members: &Members, is_open: bool) -> Self {
        let due = groups.replicas();
        let mut sum = Self { can_lose: members.pool().can_lose(due), ..Self::default() };
        let mut is_short = |replicas: &Replicas| {
            let current = replicas.iter().filter_map(|it| members.current(it.disk));
            // Recovery has found such a group empty.
            if !replicas.is_empty() {
                sum.can_lose = sum.can_lose.min(CanLose::of(current.clone().map(|it| &**it)));
            }
            current.count() < due
        };
        // A disk may have failed since the shard's last turn. New groups go to one that is behind.
        let is_whole = groups.policy().is_known_whole()
            && members.pool().version() == members.version()
            && !members.all().iter().any(|disk| disk.is_behind() && disk.state().takes_io());
        for group in groups.table().groups().take_while(|_| !is_whole) {
            let working = group.replicas.iter().filter(|it| members.works(it.disk)).count();
            sum.stranded += u64::from(working == 0 && !group.replicas.is_empty());
            sum.short += u64::from(is_short(&group.replicas));
            sum.over += u64::from(working > due || !members.is_spread(&group.disks()));
        }
        groups.policy_mut().set_is_known_whole(sum.short + sum.over == 0 && is_open);
        let former = groups.table().former_replicas().filter(|it| !it.is_empty());
        let was_short = former.filter(|replicas| is_short(replicas)).count() > 0;
        // A journal began on sound disks, and any that is not so now may be one of its own.
        if let Some(journal) = groups.roots().journal() {
            let unsound = members.all().iter().filter(|disk| !disk.is_current()).count();
            let replicas = usize::from(journal.replicas).saturating_sub(unsound);
            sum.can_lose = sum.can_lose.with_replicas(replicas);
            sum.short = sum.short.max((replicas < due).into());
        }
        let is_solo = groups.policy().solo().is_some();
        sum.short = sum.short.max((was_short || is_solo || !groups.is_rebuild_stored()).into());
        if is_solo {
            sum.can_lose.nodes = 0;
        }
        sum
    }
}
