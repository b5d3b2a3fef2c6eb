//! Batch codes from bipartite graphs of girth 8 or more, with optional MDS parities.
//!
//! A *stripe* is one codeword. Its blocks are numbered by *role*: the data blocks first, then the
//! XOR parities, then the MDS parities. A [`Spec`] names a graph, a [`Code`] encodes stripes by it,
//! and a [`Recipe`] computes one block from others. Nothing here does I/O.
//!
//! ```
//! use batchfs::code::Code;
//!
//! let code = Code::new(&"grid:2x2".parse()?, 1)?;
//! let mut stripe = [*b"many", *b"hot ", *b"read", *b"ers!", [0; 4], [0; 4], [0; 4], [0; 4], [0; 4]];
//! let (data, parities) = stripe.split_at_mut(code.data_blocks());
//! let data: Vec<&[u8]> = data.iter().map(|block| &block[..]).collect();
//! let mut parities: Vec<&mut [u8]> = parities.iter_mut().map(|block| &mut block[..]).collect();
//! code.encode(&data, &mut parities);
//!
//! // Lose three of the four data blocks, and get the first one back.
//! let recipe = code.recipe(0, &|role| (role >= 3).then_some(1)).expect("within tolerance");
//! let sources: Vec<&[u8]> = recipe.sources().iter().map(|&role| &stripe[role][..]).collect();
//! let mut block = [0; 4];
//! recipe.apply(&sources, &mut block);
//! assert_eq!(&block, b"many");
//! # Ok::<(), batchfs::code::Error>(())
//! ```

mod bounds;
mod catalogue;
mod codec;
mod construction;
mod decoder;
mod defaults;
mod echelon;
mod error;
mod field;
mod fold;
mod geometry;
mod graph;
mod kernel;
mod layout;
mod limits;
mod parallel;
mod planner;
mod recipe;
mod spec;
mod stored;
mod tolerance;
mod trial;

pub use codec::Code;
pub use error::Error;
pub(crate) use graph::Graph;
pub(crate) use kernel::xor;
pub(crate) use layout::Layout;
pub(crate) use planner::{Needs, Offer, Plan};
pub use recipe::Recipe;
pub use spec::Spec;
