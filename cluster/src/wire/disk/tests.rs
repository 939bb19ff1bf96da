use block::crc32c;

use super::*;
use crate::slot_allocator::FencingToken;

const HEADER_BYTES: usize = 64;
const IO: Io = Io {
    token: 7,
    vdisk: Some(0),
    disk: DiskId(3),
    traffic: Traffic::Host,
    size: GroupSize::Whole,
};

fn blocks(count: usize) -> Buf {
    Buf::copy_from(&(0..count * BLOCK_BYTES).map(|at| (at % 251) as u8).collect::<Vec<_>>())
}

fn bytes_of(send: impl FnOnce(&mut Channel)) -> Vec<u8> {
    let mut channel = Channel::default();
    send(&mut channel);
    channel.output.slices().flatten().copied().collect()
}

fn decode(bytes: &[u8], piece_bytes: usize) -> Result<Vec<Message>, WireError> {
    let (mut channel, mut messages) = (Channel::default(), Vec::new());
    for mut piece in bytes.chunks(piece_bytes) {
        while let Some(message) = channel.next_message(&mut piece)? {
            messages.push(message);
        }
        assert!(piece.is_empty());
    }
    Ok(messages)
}

fn error_of(bytes: &[u8]) -> String {
    decode(bytes, bytes.len()).unwrap_err().to_string()
}

fn done(result: Result<(), DiskError>) -> Done {
    let kernel = Some(KernelLoad { foreign_in_flight: 5, latency_ns: Some(80_000) });
    let pieces = [(true, Some(77)), (false, None)]
        .map(|(has_spare, pack_from)| PieceSpace { has_spare, pack_from });
    Done {
        token: u64::MAX,
        result,
        space: DiskSpace { used_slots: 100, ready_slots: 14, backing_is_full: true, pieces },
        load: OutsideLoad { sibling_in_flight: 2, kernel },
        cpu_percent: 93,
    }
}

#[test]
fn every_message_reads_back_from_pieces_of_any_size() {
    let data = blocks(2);
    let probe = Io { vdisk: None, traffic: Traffic::Probe, size: GroupSize::Medium, ..IO };
    let order = Order::Attach(FencingToken { vdisk: u64::MAX, epoch: 2, serial: 3, known_at: 4 });
    let answer = Answer::Fenced { vdisk: 9, epoch: 2 };
    let bytes = bytes_of(|channel| {
        let halves = vec![data.slice(0..BLOCK_BYTES), data.slice(BLOCK_BYTES..data.len())];
        channel.send_io(IO, &DiskOp::Write { offset: 1 << 40, data: halves });
        channel.send_io(probe, &DiskOp::Read { offset: 4096, into: BufMut::new(8192) });
        channel.send_io(IO, &DiskOp::Flush);
        channel.send_done(done(Ok(())), Some(data.clone()));
        channel.send_confirm(11);
        channel.send_confirmed(12, 13);
        channel.send_order(&order);
        channel.send_answer(&answer);
    });
    for piece_bytes in (1..=2 * HEADER_BYTES + 1).chain([4095, 4096, 4097, bytes.len()]) {
        let messages = decode(&bytes, piece_bytes).unwrap();
        let [
            Message::Io(IO, DiskOp::Write { offset: 0x100_0000_0000, data: written }),
            Message::Io(read, DiskOp::Read { offset: 4096, into }),
            Message::Io(IO, DiskOp::Flush),
            Message::Done(reply, Some(returned)),
            Message::Confirm { round: 11 },
            Message::Confirmed { round: 12, fenced_at: 13 },
            Message::Order(ordered),
            Message::Answer(answered),
        ] = &messages[..]
        else {
            panic!("in pieces of {piece_bytes}: {messages:?}");
        };
        assert!(*Buf::concat(written) == *data && **returned == *data);
        assert_eq!(written[0].as_ptr().addr() % BLOCK_BYTES, 0, "unfit for direct I/O");
        assert_eq!((*read, into.len(), *reply), (probe, 8192, done(Ok(()))));
        assert_eq!((ordered, answered), (&order, &answer));
    }
}

/// A cluster is upgraded one node at a time, so none of this may change.
#[test]
fn the_bytes_are_those_that_every_release_speaks() {
    let write = DiskOp::Write { offset: 1 << 40, data: vec![blocks(1)] };
    let bytes = bytes_of(|channel| channel.send_io(IO, &write));
    let words = <[U32; 16]>::read_from_prefix(&bytes).unwrap().0.map(U32::get);
    assert_eq!(words[..4], [0xb2e5_117b, 2, 4096, 0x7190_77fc]);
    assert_eq!(words[4..], [7, 0, 0, 0, 0, 1 << 8, 0, 3, 1 << 8, 0, 0, 0]);
    let bytes = bytes_of(|channel| channel.send_answer(&Answer::Fenced { vdisk: 9, epoch: 2 }));
    assert_eq!(bytes[HEADER_BYTES..], *br#"{"deposed":{"vdisk":9,"epoch":2}}"#);
}

#[test]
fn each_failure_keeps_its_kind() {
    for error in [DiskError::NoSpace, DiskError::Io { errno: 5 }, DiskError::Unreachable] {
        let sent = Done { load: OutsideLoad::default(), ..done(Err(error)) };
        let messages = decode(&bytes_of(|channel| channel.send_done(sent, None)), 9).unwrap();
        assert!(matches!(messages[..], [Message::Done(reply, None)] if reply == sent));
    }
}

#[test]
fn a_flipped_bit_anywhere_is_noticed() {
    let write = DiskOp::Write { offset: 0, data: vec![blocks(1)] };
    let bytes = bytes_of(|channel| channel.send_io(IO, &write));
    for bit in (0..HEADER_BYTES * 8).chain((HEADER_BYTES * 8..bytes.len() * 8).step_by(61)) {
        let mut damaged = bytes.clone();
        damaged[bit / 8] ^= 1 << (bit % 8);
        assert_eq!(decode(&damaged, 1000).unwrap_err(), WireError::Checksum, "bit {bit}");
    }
}

/// A read of one block, with a field of its header changed and the checksum made good.
fn read_with(at: usize, value: u32) -> Vec<u8> {
    let read = DiskOp::Read { offset: 0, into: BufMut::new(BLOCK_BYTES) };
    let mut bytes = bytes_of(|channel| channel.send_io(IO, &read));
    bytes[at..at + 4].copy_from_slice(&value.to_le_bytes());
    let crc = crc32c(&bytes[4..]);
    bytes[..4].copy_from_slice(&crc.to_le_bytes());
    bytes
}

#[test]
fn a_sound_frame_that_makes_no_sense_is_refused() {
    let (kind, payload_bytes, offset, read_bytes) = (4, 8, 32, 40);
    let too_long = MAX_BUFFER_BYTES as u32 + 4096;
    for (at, value, cause) in [
        (kind, 0, "no known kind"),
        (kind, 9, "no known kind"),
        (kind, WRITE, "wrong length"),
        (kind, FLUSH, "wrong length"),
        (kind, ORDER, "not one of this version"),
        (payload_bytes, too_long, "too long"),
        (offset, 512, "not whole blocks"),
        (read_bytes, 512, "not whole blocks"),
        (read_bytes, 0, "wrong length"),
        (read_bytes, too_long, "wrong length"),
    ] {
        let error = error_of(&read_with(at, value));
        assert!(error.contains(cause), "{value} at {at}: {error}");
    }
    let unknown = [Buf::copy_from(br#"{"dance":{}}"#)];
    let bytes = bytes_of(|channel| channel.send(ANSWER, &[], &unknown));
    assert!(error_of(&bytes).contains("not one of this version"));
}
