//! Times encoding on one core against ISA-L's Reed–Solomon, on the same 16 disks' worth of buffers.
//!
//! `cargo run --release --example coding_bench [BLOCK_BYTES]` prints lines of `name<TAB>value`.
//! Rates are in GB/s of data blocks. ISA-L is loaded at run time, so building does not need it.

use std::error::Error;
use std::ffi::{CStr, c_int, c_void};
use std::hint::black_box;
use std::io::Write;
use std::time::Duration;

use batchfs::code::Code;
use memmap2::MmapMut;
use rustix::time::{ClockId, clock_gettime};

/// The size of the slices that the filesystem encodes.
const BLOCK_BYTES_DEFAULT: usize = 4096;
const BLOCK_BYTES_MAX: usize = 1 << 24;
const DATA: usize = 9;
const PARITIES: usize = 7;

/// The contestants take turns and the median round counts, so that a busy spell favours neither.
const ROUNDS: usize = 51;
const ROUND_TIME: Duration = Duration::from_millis(10);

type Encoder<'a> = &'a dyn Fn(&[&[u8]], &mut [&mut [u8]]);

fn main() -> Result<(), Box<dyn Error>> {
    let block_bytes = match std::env::args().nth(1) {
        None => BLOCK_BYTES_DEFAULT,
        Some(text) => text
            .parse()
            .ok()
            .filter(|bytes| (64..=BLOCK_BYTES_MAX).contains(bytes) && bytes % 64 == 0)
            .ok_or("BLOCK_BYTES must be a multiple of 64, up to 16777216")?,
    };
    let isal = Isal::load()?;
    let grid = Code::new(&"grid:3x3".parse()?, 1)?;
    let [ours, theirs] = race(
        &grid,
        block_bytes,
        [&|data, parities| grid.encode(data, parities), &|data, parities| isal.encode(data, parities)],
    )?;
    let wide = Code::new(&"quadrangle:4,8".parse()?, 2)?;
    let [wide_rate] = race(&wide, block_bytes.min(1 << 16), [&|data, parities| wide.encode(data, parities)])?;

    let mut out = std::io::stdout().lock();
    writeln!(out, "block_bytes\t{block_bytes}")?;
    writeln!(out, "grid_3x3_mds_1_gb_per_s\t{ours:.2}")?;
    writeln!(out, "isal_rs_9_7_gb_per_s\t{theirs:.2}")?;
    writeln!(out, "ratio\t{:.2}", ours / theirs)?;
    writeln!(out, "quadrangle_4_8_mds_2_gb_per_s\t{wide_rate:.2}")?;
    Ok(())
}

/// The processor time that this thread has had. Unlike the wall clock, it leaves out other programs.
fn thread_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().expect("processor time is not negative")
}

/// The rate of each encoder on one stripe of `code`'s shape, in page-aligned memory.
fn race<const N: usize>(code: &Code, block_bytes: usize, encoders: [Encoder; N]) -> std::io::Result<[f64; N]> {
    let mut stripe = MmapMut::map_anon(code.blocks() * block_bytes)?;
    fastrand::Rng::with_seed(0).fill(&mut stripe);
    let data_bytes = code.data_blocks() * block_bytes;
    let (data, parities) = stripe.split_at_mut(data_bytes);
    let data: Vec<&[u8]> = data.chunks(block_bytes).collect();
    let mut parities: Vec<&mut [u8]> = parities.chunks_mut(block_bytes).collect();

    // Reading the clock after every small stripe would be a good part of the time measured.
    let burst = (1_usize << 20).div_ceil(data_bytes);
    let mut rates = [const { Vec::new() }; N];
    for _ in 0..ROUNDS {
        for (encode, rates) in encoders.iter().zip(&mut rates) {
            let start = thread_time();
            let mut bytes = 0;
            while thread_time() - start < ROUND_TIME {
                for _ in 0..burst {
                    encode(black_box(&data), black_box(&mut parities));
                }
                bytes += burst * data_bytes;
            }
            rates.push(bytes as f64 / (thread_time() - start).as_secs_f64() / 1e9);
        }
    }
    Ok(rates.map(median))
}

fn median(mut rates: Vec<f64>) -> f64 {
    rates.sort_by(f64::total_cmp);
    rates[rates.len() / 2]
}

type MakeMatrix = unsafe extern "C" fn(*mut u8, c_int, c_int);
type MakeTables = unsafe extern "C" fn(c_int, c_int, *const u8, *mut u8);
type EncodeData = unsafe extern "C" fn(c_int, c_int, c_int, *const u8, *const *const u8, *const *mut u8);

/// ISA-L's encoder for 9 data blocks and 7 Cauchy parities.
struct Isal {
    encode_data: EncodeData,
    tables: [u8; 32 * DATA * PARITIES],
}

impl Isal {
    fn load() -> Result<Self, String> {
        // SAFETY: the name is a C string, and ISA-L runs nothing of note when it is loaded.
        let library = unsafe { libc::dlopen(c"libisal.so.2".as_ptr(), libc::RTLD_NOW) };
        if library.is_null() {
            return Err("cannot load libisal.so.2; on Debian, install libisal-dev".into());
        }
        let symbol = |name: &CStr| {
            // SAFETY: `library` is open, and is never closed.
            let address = unsafe { libc::dlsym(library, name.as_ptr()) };
            if address.is_null() { Err(format!("libisal.so.2 lacks {name:?}")) } else { Ok(address) }
        };
        let mut matrix = [0; (DATA + PARITIES) * DATA];
        let mut tables = [0; 32 * DATA * PARITIES];
        // SAFETY: the signatures and the sizes of both arrays are those in ISA-L's erasure_code.h.
        unsafe {
            let make_matrix = std::mem::transmute::<*mut c_void, MakeMatrix>(symbol(c"gf_gen_cauchy1_matrix")?);
            let make_tables = std::mem::transmute::<*mut c_void, MakeTables>(symbol(c"ec_init_tables")?);
            let encode_data = std::mem::transmute::<*mut c_void, EncodeData>(symbol(c"ec_encode_data")?);
            make_matrix(matrix.as_mut_ptr(), (DATA + PARITIES) as c_int, DATA as c_int);
            make_tables(DATA as c_int, PARITIES as c_int, matrix[DATA * DATA..].as_ptr(), tables.as_mut_ptr());
            Ok(Self { encode_data, tables })
        }
    }

    fn encode(&self, data: &[&[u8]], parities: &mut [&mut [u8]]) {
        let length = data[0].len();
        let data: [_; DATA] = std::array::from_fn(|block| data[block][..length].as_ptr());
        let parities: [_; PARITIES] = std::array::from_fn(|block| parities[block][..length].as_mut_ptr());
        // SAFETY: each pointer is good for `length` bytes, and the tables were made for these counts.
        unsafe {
            (self.encode_data)(
                length as c_int,
                DATA as c_int,
                PARITIES as c_int,
                self.tables.as_ptr(),
                data.as_ptr(),
                parities.as_ptr(),
            );
        }
    }
}
