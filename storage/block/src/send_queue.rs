//! Bytes on their way to a socket.

use std::ops::Range;

use crate::Buf;
use crate::buffer::buffer_bytes;

enum Part {
    Copied(Range<usize>),
    Shared(Buf),
}

/// Headers are copied and payloads are shared, so that many replies leave in one vectored send.
#[derive(Default)]
pub struct SendQueue {
    copied: Vec<u8>,
    parts: Vec<Part>,
    sent_parts: usize,
    unsent_bytes: usize,
    /// The parts of the buffers that are not to be sent.
    slack_bytes: usize,
    last_chunk: usize,
}

impl SendQueue {
    pub fn push_bytes(&mut self, bytes: &[u8]) {
        let start = self.copied.len();
        self.copied.extend_from_slice(bytes);
        self.unsent_bytes += bytes.len();
        match self.parts.last_mut() {
            Some(Part::Copied(range)) => range.end = self.copied.len(),
            _ => self.parts.push(Part::Copied(start..self.copied.len())),
        }
    }

    pub fn push_buf(&mut self, buf: Buf) {
        let (chunk, chunk_bytes) = buf.chunk();
        self.slack_bytes = if std::mem::replace(&mut self.last_chunk, chunk) == chunk {
            self.slack_bytes.saturating_sub(buf.len())
        } else {
            // A far larger buffer is one that others hold too, such as the zeros.
            self.slack_bytes + chunk_bytes.min(2 * buffer_bytes(buf.len())) - buf.len()
        };
        self.unsent_bytes += buf.len();
        self.parts.push(Part::Shared(buf));
    }

    /// A copy of the unsent bytes.
    pub fn to_vec(&self) -> Vec<u8> {
        self.slices().flatten().copied().collect()
    }

    pub fn len(&self) -> usize {
        self.unsent_bytes
    }

    /// With the rest of the buffers that the bytes lie in.
    pub fn held_bytes(&self) -> usize {
        self.unsent_bytes + self.slack_bytes
    }

    pub fn is_empty(&self) -> bool {
        self.unsent_bytes == 0
    }

    /// The unsent bytes, in order.
    pub fn slices(&self) -> impl Iterator<Item = &[u8]> {
        self.parts[self.sent_parts..].iter().map(|part| match part {
            Part::Copied(range) => &self.copied[range.clone()],
            Part::Shared(buf) => buf,
        })
    }

    /// Forgets the first `sent` bytes. Buffers are let go once the whole queue has been sent.
    pub fn advance(&mut self, mut sent: usize) {
        self.unsent_bytes -= sent;
        if self.unsent_bytes == 0 {
            self.copied.clear();
            self.parts.clear();
            (self.sent_parts, self.slack_bytes, self.last_chunk) = (0, 0, 0);
            return;
        }
        loop {
            match &mut self.parts[self.sent_parts] {
                Part::Copied(range) if sent < range.len() => return range.start += sent,
                Part::Shared(buf) if sent < buf.len() => return *buf = buf.slice(sent..buf.len()),
                Part::Copied(range) => sent -= range.len(),
                Part::Shared(buf) => sent -= buf.len(),
            }
            self.sent_parts += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buffer_is_held_whole_and_once() {
        let (mut queue, large) = (SendQueue::default(), Buf::copy_from(&[0; 32 << 10]));
        queue.push_buf(Buf::copy_from(&[0; 512]));
        assert_eq!(queue.held_bytes(), 4 << 10);
        (0..4).for_each(|part| queue.push_buf(large.slice(part << 13..(part + 1) << 13)));
        assert!((32 << 10..=36 << 10).contains(&queue.held_bytes()));
        queue.advance(queue.len());
        assert_eq!(queue.held_bytes(), 0);
    }

    #[test]
    fn a_send_may_stop_at_any_byte() {
        let expected = b"headDATAtail";
        for sent in 0..=expected.len() {
            let mut queue = SendQueue::default();
            queue.push_bytes(b"he");
            queue.push_bytes(b"ad");
            queue.push_buf(Buf::copy_from(b"DATA"));
            queue.push_bytes(b"tail");
            queue.advance(sent);
            assert_eq!(queue.slices().collect::<Vec<_>>().concat(), &expected[sent..]);
            assert_eq!(queue.len(), expected.len() - sent);
        }
    }
}
