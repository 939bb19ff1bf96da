use super::*;

const DISK_BYTES: usize = 3 * BLOCK_BYTES as usize;

fn request(kind: Kind, sectors: Range<u64>) -> Request {
    let offset = sectors.start * SECTOR_BYTES;
    Request { kind, offset, bytes: sectors.end * SECTOR_BYTES - offset }
}

/// Begins a write or trim, and returns `disk` as it would be afterwards.
fn begin(ledger: &mut Ledger, disk: &[u8], request: Request) -> Vec<u8> {
    let mut after = disk.to_vec();
    let data = &mut after[request.offset as usize..request.end() as usize];
    data.fill(0);
    ledger.begin(request, if request.kind == Kind::Write { data } else { &mut [] });
    after
}

fn acknowledged(ledger: &mut Ledger, disk: &[u8], kind: Kind, sectors: Range<u64>) -> Vec<u8> {
    let request = request(kind, sectors);
    let after = begin(ledger, disk, request);
    ledger.complete(request, &[]).unwrap();
    after
}

fn in_doubt(ledger: &mut Ledger, disk: &[u8], kind: Kind, sectors: Range<u64>) -> Vec<u8> {
    let after = begin(ledger, disk, request(kind, sectors));
    ledger.abandon();
    after
}

fn accepts_part(ledger: &mut Ledger, disk: &[u8], sectors: Range<u64>) -> bool {
    let read = request(Kind::Read, sectors);
    ledger.begin(read, &mut []);
    ledger.complete(read, &disk[read.offset as usize..read.end() as usize]).is_ok()
}

fn accepts(ledger: &mut Ledger, disk: &[u8]) -> bool {
    accepts_part(ledger, disk, 0..DISK_BYTES as u64 / SECTOR_BYTES)
}

fn written() -> (Ledger, Vec<u8>) {
    let mut ledger = Ledger::blank();
    let disk = acknowledged(&mut ledger, &[0; DISK_BYTES], Kind::Write, 0..16);
    (ledger, disk)
}

fn spliced(head: &[u8], sectors: usize, rest: &[u8]) -> Vec<u8> {
    let at = sectors * SECTOR_BYTES as usize;
    [&head[..at], &rest[at..]].concat()
}

#[test]
fn an_acknowledged_write_or_trim_must_be_there() {
    for kind in [Kind::Write, Kind::WriteZeroes, Kind::Deallocate] {
        let (mut ledger, old) = written();
        let new = acknowledged(&mut ledger, &old, kind, 7..10);
        assert!(!accepts(&mut ledger, &old));
        assert!(!accepts(&mut ledger, &spliced(&new, 8, &old)));
        assert!(accepts(&mut ledger, &new));
    }
}

#[test]
fn any_changed_byte_is_found_in_written_and_in_blank_sectors() {
    let (mut ledger, mut disk) = written();
    for byte in 0..DISK_BYTES {
        disk[byte] ^= 0x80;
        assert!(!accepts(&mut ledger, &disk), "byte {byte}");
        disk[byte] ^= 0x80;
    }
    assert!(accepts(&mut ledger, &disk));
}

#[test]
fn data_of_another_sector_or_an_earlier_run_is_found() {
    let (mut ledger, mut disk) = written();
    assert!(!accepts(&mut ledger, &written().1));
    disk.copy_within(..4096, 4096);
    assert!(!accepts(&mut ledger, &disk));
}

#[test]
fn a_write_in_doubt_is_whole_or_absent_in_each_block() {
    for sectors_landed in 2..=13 {
        let (mut ledger, old) = written();
        let new = in_doubt(&mut ledger, &old, Kind::Write, 2..13);
        let accepted = accepts(&mut ledger, &spliced(&new, sectors_landed, &old));
        assert_eq!(accepted, [2, 8, 13].contains(&sectors_landed), "{sectors_landed} sectors");
    }
}

#[test]
fn a_write_in_doubt_never_changes_its_mind() {
    for (kind, landed) in [(Kind::Write, true), (Kind::Write, false), (Kind::Deallocate, true)] {
        let (mut ledger, old) = written();
        let new = in_doubt(&mut ledger, &old, kind, 0..8);
        let (seen, other) = if landed { (new, old) } else { (old, new) };
        assert!(accepts_part(&mut ledger, &seen, 0..1));
        assert!(!accepts_part(&mut ledger, &other, 7..8));
        assert!(accepts(&mut ledger, &seen));
    }
}

#[test]
fn two_writes_in_doubt_in_one_block_land_independently() {
    for (first, second) in [(false, false), (false, true), (true, false), (true, true)] {
        let (mut ledger, old) = written();
        let head = begin(&mut ledger, &old, request(Kind::Write, 0..4));
        let rest = in_doubt(&mut ledger, &old, Kind::Write, 4..8);
        let disk = spliced(if first { &head } else { &old }, 4, if second { &rest } else { &old });
        assert!(accepts(&mut ledger, &disk));
    }
}

#[test]
fn a_write_in_doubt_must_not_overtake_a_newer_one() {
    let (mut ledger, old) = written();
    let late = in_doubt(&mut ledger, &old, Kind::Write, 0..8);
    let newer = acknowledged(&mut ledger, &late, Kind::Write, 0..4);
    assert!(!accepts(&mut ledger, &late));
    assert!(accepts(&mut ledger, &newer));
}

#[test]
fn unknown_contents_pass_until_they_are_overwritten() {
    let (mut ledger, old) = (Ledger::unknown(), spliced(&[7; DISK_BYTES], 4, &[0; DISK_BYTES]));
    assert!(accepts(&mut ledger, &old));
    let new = acknowledged(&mut ledger, &old, Kind::Write, 3..5);
    assert!(!accepts(&mut ledger, &old));
    assert!(accepts(&mut ledger, &new));
}

#[test]
fn only_reads_share_sectors_in_flight() {
    let mut ledger = Ledger::blank();
    ledger.begin(request(Kind::Read, 0..2), &mut []);
    ledger.begin(request(Kind::WriteZeroes, 4..6), &mut []);
    assert!(ledger.admits(&request(Kind::Read, 1..4)));
    assert!(ledger.admits(&request(Kind::Write, 2..4)));
    assert!(!ledger.admits(&request(Kind::Write, 1..4)));
    assert!(!ledger.admits(&request(Kind::Read, 5..8)));
}
