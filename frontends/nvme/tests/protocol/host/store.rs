//! What lies behind the subsystem: the real gate, and a byte array for a store.

use block::{BlockError, BlockOp, Buf};
use vdisk::frontend::FrontEnd;
use vdisk::{Error, Reply, Work};

use super::Rig;

impl Rig {
    /// What has reached the store since the last call.
    pub fn requests(&mut self) -> Vec<(u64, BlockOp)> {
        let mut requests = Vec::new();
        loop {
            match self.gate.poll_work() {
                Some(Work::Store { token, op }) => requests.push((token, op)),
                Some(Work::Save(_)) => self.gate.handle_saved(Ok(())),
                Some(Work::Notice { to, notice }) => self.target.handle_notice(&to, notice),
                Some(Work::Answer { tag, result }) => {
                    self.target.handle_completion(tag, result.map(|()| Reply::DONE));
                }
                Some(Work::Relay { .. }) => panic!("Copy stays within its namespace"),
                None => match self.target.poll_request() {
                    Some((tag, request)) => {
                        self.gate.submit_to(tag, request, |token, op| requests.push((token, op)))
                    }
                    None => return requests,
                },
            }
        }
    }

    pub fn complete(&mut self, (token, op): (u64, BlockOp)) {
        let mut pieces = Vec::new();
        match op {
            BlockOp::Read { offset, len } => {
                pieces.extend(self.disk[offset as usize..][..len].chunks(4096).map(Buf::copy_from));
            }
            BlockOp::Write { offset, data } => {
                assert_eq!((data.as_ptr().addr() % 4096, data.len() % 512), (0, 0));
                self.disk[offset as usize..][..data.len()].copy_from_slice(&data);
            }
            BlockOp::Zero { offset, len } => {
                assert!(len > 0);
                self.disk[offset as usize..][..len as usize].fill(0);
            }
            BlockOp::Allocation { .. } => panic!("no command asks what is allocated"),
        }
        self.answer(token, Ok(&pieces));
    }

    pub fn fail(&mut self, (token, _): (u64, BlockOp), error: BlockError) {
        self.answer(token, Err(error.into()));
    }

    fn answer(&mut self, token: u64, result: Result<&[Buf], Error>) {
        if let Some((tag, outcome)) = self.gate.handle_completion(token, result) {
            self.target.handle_completion(tag, outcome);
        }
    }

    pub fn complete_all(&mut self, requests: Vec<(u64, BlockOp)>) {
        requests.into_iter().for_each(|request| self.complete(request));
    }

    pub fn run_store(&mut self) {
        while let requests = self.requests()
            && !requests.is_empty()
        {
            self.complete_all(requests);
        }
    }

    /// The byte that fills a sector.
    pub fn sector(&self, sector: usize) -> u8 {
        let bytes = &self.disk[sector * 512..][..512];
        assert!(bytes.iter().all(|&byte| byte == bytes[0]));
        bytes[0]
    }
}
