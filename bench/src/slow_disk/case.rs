//! The cases, and the trials that each is made of.

use std::fmt;

use serde::Serialize;

use super::Plan;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Case {
    /// One disk turns slow
    Slow,
    /// One disk hangs and wakes, under reads and writes that are all verified
    Hang,
    /// Another process saturates one disk; `live` also runs without the probes
    Busy,
    /// One disk is slow every other second
    Flapping,
    /// All disks turn slow at once
    AllSlow,
    /// Nothing happens; `live` also runs without the probes
    Healthy,
    /// One disk turns slow and recovers
    Recovery,
    /// Three disks sized 500:500:128 are filled
    Unequal,
}

/// One load under one fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Trial {
    pub case: Case,
    pub read_percent: u32,
    pub depth: u16,
    /// 1 in the cases that slow no disk.
    pub slowdown: u32,
}

impl Trial {
    pub fn all(case: Case, plan: &Plan) -> Vec<Self> {
        let (depth, slowdown) = (plan.depths[0], plan.slowdowns[0]);
        let settings = match case {
            Case::Unequal => Vec::new(),
            Case::Hang => return vec![Self { case, read_percent: 50, depth, slowdown: 1 }],
            Case::Busy | Case::Healthy => vec![(depth, 1)],
            Case::Flapping | Case::AllSlow | Case::Recovery => vec![(depth, slowdown)],
            Case::Slow => (plan.depths.iter().map(|&depth| (depth, slowdown)))
                .chain(plan.slowdowns[1..].iter().map(|&slowdown| (depth, slowdown)))
                .collect(),
        };
        let each_load = |(depth, slowdown)| {
            let read_percents = plan.loads.iter().map(|load| load.read_percent());
            read_percents.map(move |read_percent| Self { case, read_percent, depth, slowdown })
        };
        settings.into_iter().flat_map(each_load).collect()
    }

    pub fn load(&self) -> &'static str {
        match self.read_percent {
            100 => "reads",
            0 => "overwrites",
            _ => "reads and overwrites",
        }
    }
}

impl fmt::Display for Trial {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { case, depth, slowdown, .. } = *self;
        match case {
            Case::Slow => write!(f, "one disk {slowdown} times slower"),
            Case::Hang => write!(f, "one disk hangs and wakes"),
            Case::Busy => write!(f, "another process saturates one disk"),
            Case::Flapping => write!(f, "one disk {slowdown} times slower every other second"),
            Case::AllSlow => write!(f, "all disks {slowdown} times slower"),
            Case::Healthy | Case::Unequal => write!(f, "healthy disks"),
            Case::Recovery => write!(f, "one disk {slowdown} times slower, then well"),
        }?;
        write!(f, ", {} at depth {depth}", self.load())
    }
}
