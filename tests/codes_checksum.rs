//! The vectorised checksum against its definition.

/// CRC-64/NVME, one bit at a time.
fn bitwise_crc(bytes: &[u8]) -> u64 {
    const REFLECTED_POLYNOMIAL: u64 = 0xAD93_D235_94C9_3659_u64.reverse_bits();
    let shift = |state: u64, _| (state >> 1) ^ ((state & 1) * REFLECTED_POLYNOMIAL);
    !bytes.iter().fold(!0, |state, &byte| (0..8).fold(state ^ u64::from(byte), shift))
}

#[test]
fn the_checksum_agrees_with_a_bitwise_crc() {
    assert_eq!(bitwise_crc(b"123456789"), 0xAE8B_1486_0A79_9888, "the standard check value");
    let mut bytes = vec![0; 70_000];
    fastrand::Rng::with_seed(7).fill(&mut bytes);
    for length in (0..1100).chain([4095, 4096, 4097, 65_536]) {
        let part = &bytes[length % 67..][..length];
        assert_eq!(crc_fast::crc64_nvme(part), bitwise_crc(part), "{length} bytes");
    }
}
