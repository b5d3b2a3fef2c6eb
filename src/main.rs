//! The `batchfs` command.

fn main() {}
