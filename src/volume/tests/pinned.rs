//! The bytes of format version 1. A change that fails here breaks every existing pool.

use super::{Setup, pattern, put};
use crate::base::error::encode;
use crate::catalog::records::{ExtentRecord, Link, Named};
use crate::disk::frame::Salt;
use crate::fs::{Ino, Inode, Time};
use crate::meta::Key;
use crate::meta::journal::{JournalId, Record};
use crate::pool::label::{self, Label};
use crate::pool::membership::{Member, MemberState, Membership, Stamp};
use crate::pool::segment::SegmentRecord;
use crate::pool::{DiskId, LayoutId, PoolId, SegmentId, ShardSetId};

const POOL: PoolId = PoolId(*b"0123456789abcdef");
const STAMP: Stamp = Stamp { epoch: 3, nonce: 300 };

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Multiplication in GF(2^8) by shifting, apart from the code under test.
fn times(a: u8, b: u8) -> u8 {
    (0..8).rev().fold(0, |sum, bit| (sum << 1) ^ ((sum >> 7) * 0x1d) ^ ((b >> bit & 1) * a))
}

#[test]
fn a_label() {
    let member = Member {
        id: DiskId(7),
        path: b"/d".to_vec(),
        domain: Some("a".into()),
        state: MemberState::ReplacedBy(DiskId(8)),
        settled: 2,
        offered: vec![STAMP],
    };
    let membership =
        Membership { stamp: STAMP, tolerance: 1, next_disk: 9, members: vec![member], mirrors: vec![DiskId(7)] };
    let bytes = Label { pool: POOL, disk: DiskId(7), membership }.to_bytes();
    let header = "4241544348465300 01000000 0000000000000000 30313233343536373839616263646566 07";
    let membership = "03ac02 01 09 01 07 022f64 010161 0208 02 0103ac02 0107";
    assert_eq!(hex(&bytes), format!("{header}{membership}9af6b70c1ac0ab01").replace(' ', ""));
    assert_eq!(label::marker(POOL, DiskId(7)), "label.id-30313233343536373839616263646566-7");
}

#[test]
fn a_unit_and_a_journal_record() {
    let stored = Salt::new(&POOL.0, 5, 2).frame(9, &pattern(1, 4096));
    assert_eq!((&stored[..4096], hex(&stored[4096..]).as_str()), (&pattern(1, 4096)[..], "c238720efb139159"));
    let changes = vec![(Key(8, 300, 0, 0), Some(serde_bytes::Bytes::new(b"hi"))), (Key(9, 1, 2, 3), None)];
    let stored = JournalId { pool: POOL, stamp: STAMP, sequence: 1 }.frame(4096, &encode(&Record::Changes(changes)));
    assert_eq!(hex(&stored[..28]), "10000000 0102 08ac020000 01026869 0901020300 dc063715d1790166".replace(' ', ""));
    assert_eq!(stored[28..], [0; 4096 - 28]);
}

#[test]
fn the_records_of_files_and_segments() {
    let time = |seconds| Time { seconds, nanoseconds: 1 };
    let inode = Inode {
        reserved: 7,
        mode: 0o120777,
        uid: 1,
        gid: 2,
        links: 3,
        size: 4,
        stored: 5,
        atime: time(-1),
        mtime: time(1),
        ctime: time(2),
        device: 6,
        parent: 7,
        xattr_names: 8,
        target: b"t".to_vec(),
    };
    assert_eq!(hex(&encode(&inode)), "ffc30201020304050101020104010607080174");
    assert_eq!(hex(&encode(&Named { name: b"n".to_vec(), value: Link { ino: Ino(2), kind: 8 } })), "016e0208");
    assert_eq!(hex(&encode(&ExtentRecord::Plain { segment: SegmentId(1), offset: 2, len: 3 })), "00010203");
    let segment = SegmentRecord {
        shard_set: ShardSetId(1),
        layout: LayoutId(2),
        len: 3,
        block: 4096,
        crowding: 1,
        disks: vec![DiskId(5), DiskId(4)],
        missing: vec![1],
    };
    assert_eq!(hex(&encode(&segment)), "0102038020010205040101");
    assert_eq!(ShardSetId(0x12_3456).name(), "data/48/123456");
}

/// Builds each shard from the format's description alone, and compares it with what was written.
#[test]
fn the_shards_and_parities_of_a_segment() {
    const BLOCK: usize = 16 << 10;
    let (machine, volume) = Setup::new("grid:2x2", 1, 9).create(1);
    let mut bytes = pattern(1, 4 * BLOCK + 20_000);
    put(&volume, Ino::ROOT, b"file", &bytes).and_then(|_| volume.storage.flusher.flush_all()).unwrap();
    bytes.resize(4 * BLOCK + 4 * 8192, 0);
    let data = |role: usize| [&bytes[role * BLOCK..][..BLOCK], &bytes[4 * BLOCK + role * 8192..][..8192]].concat();
    let inverse = |value| (1..=255).find(|&other| times(value, other) == 1).unwrap();
    let cauchy = [0, 1, 2, 3].map(|block| inverse(4 ^ block));
    let rows = [
        [1, 0, 0, 0],
        [0, 1, 0, 0],
        [0, 0, 1, 0],
        [0, 0, 0, 1],
        [1, 1, 0, 0],
        [0, 0, 1, 1],
        [1, 0, 1, 0],
        [0, 1, 0, 1],
        cauchy,
    ];

    let segment = volume.storage.catalog.read().segments(SegmentId(0)).unwrap().remove(0);
    for (role, row) in rows.into_iter().enumerate() {
        let mut payload = vec![0; BLOCK + 8192];
        for (block, factor) in row.into_iter().enumerate() {
            payload.iter_mut().zip(data(block)).for_each(|(sum, byte)| *sum ^= times(byte, factor));
        }
        let expected = Salt::new(&volume.pool.id.0, segment.record.shard_set.0, role as u64).frame(0, &payload);
        let world = machine.world();
        let mut files = world.media[segment.disk_of(role).0 as usize].contents();
        assert!(files.any(|file| file == (&segment.record.shard_set.name(), &expected)), "role {role}");
    }
}
