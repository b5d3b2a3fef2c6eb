//! One entry point for each parser of stored or typed bytes. None may panic or exhaust memory.
//!
//! `fuzz/` drives them by coverage; the test below drives them with damaged samples. Checksums are
//! stepped over where there are any, or no input would reach the parser behind them.

use crate::catalog::records::{Counters, ExtentRecord, Inode, Link, Named, SettingsRecord};
use crate::code::{Code, Layout, Spec};
use crate::disk::frame::{Salt, Span};
use crate::fs::acl::Acl;
use crate::meta::journal::{JournalId, Record};
use crate::meta::node::Node;
use crate::pool::label::Label;
use crate::pool::lease::Lease;
use crate::pool::segment::SegmentRecord;
use crate::pool::{LayoutId, PoolId, Segment, SegmentId, Shape, Totals};
use std::sync::{Arc, LazyLock};

/// A label, with and without its checksum.
pub fn label(bytes: &[u8]) {
    if let Ok(label) = Label::from_bytes(bytes).or_else(|_| Label::from_body(bytes)) {
        label.membership.crowding(16);
        assert_eq!(Label::from_bytes(&label.to_bytes()), Ok(label));
    }
}

/// A lease.
pub fn lease(bytes: &[u8]) {
    Lease::from_bytes(bytes);
    Lease::from_bytes(&[bytes, &crc_fast::crc64_nvme(bytes).to_le_bytes()].concat());
}

/// A journal's framing, and a record in it.
pub fn journal(bytes: &[u8]) {
    let id = JournalId { pool: PoolId([0; 16]), stamp: Default::default(), sequence: 0 };
    id.record_at(bytes, 0);
    assert!(bytes.is_empty() || id.record_at(&id.frame(0, bytes), 0).is_some_and(|(payload, _)| payload == bytes));
    let _ = postcard::from_bytes::<Record<'_>>(bytes);
}

/// A node of a metadata run.
pub fn node(bytes: &[u8]) {
    let _ = Node::parse(bytes.to_vec());
}

/// The units of a shard or a run.
pub fn units(bytes: &[u8]) {
    Span { name: String::new(), salt: Salt::new(&[0; 16], 0, 0), base: 0, units: 0..2 }.verify(bytes.to_vec());
}

/// A stored layout, which must then be fit to decode with.
pub fn layout(bytes: &[u8]) {
    if let Ok(layout) = Layout::from_bytes(bytes) {
        layout.code.recipe(0, &|role| (role > 1).then_some(1));
        Shape::new(LayoutId(0), layout);
    }
}

/// The values of the metadata tables.
pub fn record(bytes: &[u8]) {
    static SHAPE: LazyLock<Arc<Shape>> =
        LazyLock::new(|| Shape::new(LayoutId(0), Layout::choose(None, None, 4).expect("4 disks have a default")));
    let _ = postcard::from_bytes::<Inode>(bytes).map(|inode| std::time::SystemTime::from(inode.mtime));
    let _ = postcard::from_bytes::<(Named<Link>, ExtentRecord)>(bytes);
    let _ = postcard::from_bytes::<(SettingsRecord, Counters)>(bytes);
    let _ = postcard::from_bytes::<Totals>(bytes);
    let _ = Acl::parse(bytes.to_vec());
    let record = postcard::from_bytes::<SegmentRecord>(bytes).ok();
    if let Some(segment) =
        record.and_then(|record| Segment::new(SegmentId(0), record, Arc::clone(&SHAPE)).ok()).map(Arc::new)
    {
        Totals::default().add(&segment);
        let pieces = segment.pieces(0..segment.record.len).expect("a segment holds its own length");
        assert!(pieces.iter().all(|piece| piece.role < 2 && piece.rows.end <= segment.role_units() * 4096));
    }
}

/// A code as a user types it.
pub fn spec(bytes: &[u8]) {
    if let Ok(spec) = String::from_utf8_lossy(bytes).parse::<Spec>() {
        assert_eq!(spec.to_string().parse::<Spec>().ok().as_ref(), Some(&spec));
        let _ = Code::new(&spec, 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::error::encode;
    use crate::meta::Key;
    use crate::pool::{DiskId, ShardSetId};

    fn damage(sample: &[u8], rng: &mut fastrand::Rng) -> Vec<u8> {
        let mut bytes = sample.to_vec();
        for _ in 0..rng.usize(1..4) {
            let at = rng.usize(..bytes.len());
            match rng.u8(..5) {
                0 => bytes.truncate(at + 1),
                1 => bytes[at] = rng.u8(..),
                2 => bytes[at] ^= 1 << rng.u8(..8),
                // The longest lengths that a varint can claim.
                3 => drop(bytes.splice(at..at, vec![0xff; rng.usize(1..10)])),
                _ => bytes.insert(at, rng.digit(10) as u8),
            }
        }
        bytes
    }

    #[test]
    fn damaged_bytes_never_panic() {
        let change = (Key(8, 1, 0, 0), Some(serde_bytes::Bytes::new(b"value")));
        let disks = (0..4).map(DiskId).collect();
        let segment = SegmentRecord {
            shard_set: ShardSetId(1),
            layout: LayoutId(0),
            len: 100_000,
            block: 16384,
            crowding: 1,
            disks,
            missing: vec![1],
        };
        type Target = fn(&[u8]);
        let samples: [(Target, Vec<u8>); 10] = [
            (label, include_bytes!("../tests/fixtures/v1/clean/disk0/label.1").to_vec()),
            (lease, encode(&("host", "machine", "boot", "namespace", 1u32, 2u64, true, 3u64))),
            (journal, encode(&Record::Changes(vec![change; 2]))),
            (node, encode(&(change, (Key(9, 1, 0, 0), None::<u8>)))),
            (units, Salt::new(&[0; 16], 0, 0).frame(0, &[7; 8000])),
            (layout, Layout::choose(None, None, 16).unwrap().to_bytes()),
            (record, encode(&segment)),
            (record, encode(&Inode { target: b"target".to_vec(), ..Inode::default() })),
            (spec, b"grid:3x3@8".to_vec()),
            (spec, b"lazebnik:3,2,3/2".to_vec()),
        ];
        let mut rng = fastrand::Rng::with_seed(1);
        for (target, sample) in samples {
            target(&sample);
            (0..3000).for_each(|_| target(&damage(&sample, &mut rng)));
        }
    }
}
