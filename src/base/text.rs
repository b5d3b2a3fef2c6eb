//! Turning bytes, sizes and times into text, and typed sizes back.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// A name as one line of valid text: `\xNN` for stray and control bytes, `\\` for a backslash.
pub(crate) fn printable(bytes: &[u8]) -> String {
    let mut text = String::new();
    let escape = |text: &mut String, bytes: &[u8]| {
        for byte in bytes {
            text.push_str(&format!("\\x{byte:02x}"));
        }
    };
    for chunk in bytes.utf8_chunks() {
        for letter in chunk.valid().chars() {
            match letter {
                '\\' => text.push_str("\\\\"),
                _ if letter.is_control() => escape(&mut text, letter.encode_utf8(&mut [0; 4]).as_bytes()),
                _ => text.push(letter),
            }
        }
        escape(&mut text, chunk.invalid());
    }
    text
}

pub(crate) fn shown(path: &Path) -> String {
    printable(path.as_os_str().as_bytes())
}

/// Printable text as one word of a shell command.
pub(crate) fn quoted(text: &str) -> String {
    if !text.is_empty() && text.chars().all(|letter| letter.is_alphanumeric() || "/._-+:,@=".contains(letter)) {
        text.to_owned()
    } else if text.contains('\\') {
        format!("$'{}'", text.replace('\'', "\\'"))
    } else {
        format!("'{}'", text.replace('\'', "'\\''"))
    }
}

pub(crate) fn size(bytes: u64) -> String {
    let units = ["KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    match bytes.checked_ilog(1024) {
        None | Some(0) => format!("{bytes} B"),
        Some(power) => {
            let scaled = bytes as f64 / 1024f64.powi(power as i32);
            format!("{scaled:.1} {}", units[power as usize - 1])
        }
    }
}

pub(crate) fn duration(seconds: u64) -> String {
    match seconds {
        0..60 => format!("{seconds} s"),
        60..3600 => format!("{} min {} s", seconds / 60, seconds % 60),
        _ => format!("{} h {} min", seconds / 3600, seconds / 60 % 60),
    }
}

/// "1 disk", "3 disks".
pub(crate) fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// Reads `64K`, `64k`, `64KiB`, `64 KB`, `0.5M` or `65536`. Every unit is a power of 1024, and a
/// fraction of one is rounded down to whole bytes.
pub(crate) fn parse_size(text: &str) -> Result<u64, String> {
    let wrong = || format!("'{text}' is not a size; write it like 64K, 0.5M, 1MiB or 65536");
    let lower = text.trim().to_ascii_lowercase();
    let length = lower.bytes().take_while(|byte| byte.is_ascii_digit() || *byte == b'.').count();
    let (number, unit) = lower.split_at(length);
    let unit: u128 = match unit.trim_start() {
        "" | "b" => 1,
        "k" | "kb" | "kib" => 1 << 10,
        "m" | "mb" | "mib" => 1 << 20,
        "g" | "gb" | "gib" => 1 << 30,
        "t" | "tb" | "tib" => 1 << 40,
        _ => return Err(wrong()),
    };
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = format!("{whole}{fraction}").parse().map_err(|_| wrong())?;
    let divisor = 10u128.checked_pow(fraction.len() as u32).ok_or_else(wrong)?;
    if unit == 1 && !digits.is_multiple_of(divisor) {
        return Err(wrong());
    }
    let bytes = digits.checked_mul(unit).ok_or_else(wrong)? / divisor;
    bytes.try_into().map_err(|_| wrong())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_become_one_unambiguous_line() {
        assert_eq!(printable(b"a\n\xff\\x\x1b\xc3\xa9"), "a\\x0a\\xff\\\\x\\x1b\u{e9}");
    }

    #[test]
    fn sizes_are_read_however_they_are_typed() {
        for text in ["64K", "64k", "64KiB", "65536", " 64 kb ", "0.0625M", ".0625 MiB", "64.0k"] {
            assert_eq!(parse_size(text), Ok(65536), "{text}");
        }
        for text in ["", "K", "-1", "1.5", ".", ".M", "1.2.3M", "0,5M", "64X", "99999999999999999G"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }
}
