use super::*;

/// A model and its virtual clock.
struct Rig {
    model: Model<()>,
    now: Duration,
}

impl Rig {
    fn new(cache: Cache) -> Self {
        let options = Options::new(1 << 20).with_cache(cache);
        Self { model: Model::new(&options), now: Duration::ZERO }
    }

    fn submit(&mut self, operation: Operation) {
        self.model.submit(self.now, operation, ());
    }

    fn complete(&mut self) -> Option<Vec<u8>> {
        self.now = self.now.max(self.model.next_due().expect("a request is outstanding"));
        self.model.poll(self.now).expect("it is due").1
    }

    fn run(&mut self, operation: Operation) -> Option<Vec<u8>> {
        self.submit(operation);
        self.complete()
    }

    fn cycle_power(&mut self, seed: u64) -> u64 {
        let cut = self.model.cut_power(self.now, seed);
        self.model.restore_power();
        cut.kept + cut.torn + cut.dropped
    }
}

fn write(block: u64, byte: u8) -> Operation {
    Operation::Change(Change::write(block * 4096, vec![byte; 4096]))
}

fn read(block: u64) -> Operation {
    Operation::Read(block * 4096..(block + 1) * 4096)
}

#[test]
fn only_a_volatile_cache_puts_a_completed_write_at_risk() {
    for (cache, at_risk) in [(Cache::WriteThrough, 0), (Cache::Protected, 0), (Cache::Volatile, 1)]
    {
        let mut rig = Rig::new(cache);
        rig.run(write(0, 1)).unwrap();
        assert_eq!(rig.cycle_power(0), at_risk, "{cache:?}");
    }
}

#[test]
fn a_flush_saves_only_the_writes_that_completed_before_it_arrived() {
    for seed in 0..20 {
        let mut rig = Rig::new(Cache::Volatile);
        rig.run(write(0, 1)).unwrap();
        rig.submit(write(1, 2));
        rig.run(Operation::Flush).unwrap();
        rig.complete().unwrap();
        assert_eq!(rig.cycle_power(seed), 1);
        assert_eq!(rig.run(read(0)), Some(vec![1; 4096]));
    }
}

#[test]
fn a_cut_fails_everything_until_power_returns_and_ends_a_hang() {
    let mut rig = Rig::new(Cache::WriteThrough);
    (0..10).for_each(|block| rig.submit(write(block, 1)));
    rig.model.hang();
    let cut = rig.model.cut_power(rig.now, 0);
    assert_eq!(cut.kept + cut.torn + cut.dropped, 8, "two had not started");
    (0..10).for_each(|_| assert_eq!(rig.complete(), None));
    assert_eq!(rig.run(read(9)), None);

    rig.model.restore_power();
    assert_eq!(rig.run(read(9)), Some(vec![0; 4096]));
    assert_eq!(rig.model.counters().errors, 11);
}

#[test]
fn each_failure_hits_its_own_kind_of_request() {
    for (failure, expected) in [
        (Failure::Reads, [true, false, false]),
        (Failure::Writes, [false, true, false]),
        (Failure::Flushes, [false, false, true]),
        (Failure::Everything, [true, true, true]),
    ] {
        let mut rig = Rig::new(Cache::Volatile);
        rig.model.set_failure(Some(failure));
        let failed = [read(0), write(0, 1), Operation::Flush].map(|op| rig.run(op).is_none());
        assert_eq!(failed, expected, "{failure:?}");

        rig.model.set_failure(None);
        assert_eq!(rig.run(read(0)), Some(vec![u8::from(!failed[1]); 4096]));
        assert_eq!(rig.cycle_power(0), u64::from(failure == Failure::Flushes));
    }
}
