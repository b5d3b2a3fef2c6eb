//! `batchfs code`: describes one code.

use std::error::Error;
use std::fmt::Write;
use std::path::PathBuf;

use serde::Serialize;

use super::output::print;
use super::svg;
use crate::base::expand;
use crate::base::text::count;
use crate::code::{Layout, Spec};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The code: groups:GxS, grid:AxB, zigzag:K,R, lazebnik:Q,D,W, quadrangle:S,T or balbuena:Q,
    /// then /B to split it or @N to shorten it
    spec: String,
    /// Add this many MDS parities [default: 0, or with --disks as many as `create` would add]
    #[arg(long, value_name = "P")]
    mds: Option<usize>,
    /// Lay the code over this many disks, folding it if it has more blocks
    #[arg(long, value_name = "M")]
    disks: Option<usize>,
    /// Print JSON, which includes the graph
    #[arg(long)]
    json: bool,
    /// Draw the code, with one block's repair groups in colour
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

/// The field names are the keys of the JSON.
#[derive(Serialize)]
struct Report<'a> {
    code: &'a str,
    data_blocks: usize,
    xor_parities: usize,
    mds_parities: usize,
    blocks: usize,
    field_bits: Option<u8>,
    rate: f64,
    degree: usize,
    girth: Option<usize>,
    narrowest_group: usize,
    widest_group: usize,
    width: usize,
    blocks_per_disk: usize,
    clashing_groups: usize,
    parallel_reads: usize,
    tolerance: usize,
    tolerance_evidence: &'static str,
    tolerance_is_exact: bool,
    graph: &'a [Vec<usize>],
    fold: &'a [usize],
}

pub(super) fn run(args: &Args) -> Result<(), Box<dyn Error>> {
    Ok(print(&describe(args)?)?)
}

fn describe(args: &Args) -> Result<String, Box<dyn Error>> {
    let spec: Spec = args.spec.parse()?;
    let layout = match args.disks {
        Some(disks) => Layout::choose(Some(&spec), args.mds, disks)?,
        None => Layout::choose(Some(&spec), args.mds.or(Some(0)), usize::MAX)?,
    };
    if let Some(path) = &args.svg {
        std::fs::write(expand::home(path), svg::draw(&spec, &layout.code))
            .map_err(|error| format!("cannot write {}: {error}", path.display()))?;
    }
    let report = Report::new(&layout);
    Ok(if args.json { serde_json::to_string(&report)? + "\n" } else { report.text()? })
}

impl<'a> Report<'a> {
    fn new(layout: &'a Layout) -> Self {
        let (code, graph) = (&layout.code, layout.code.graph());
        Self {
            code: &layout.spec,
            data_blocks: code.data_blocks(),
            xor_parities: code.xor_parities(),
            mds_parities: code.mds_parities(),
            blocks: code.blocks(),
            field_bits: (code.mds_parities() > 0).then(|| code.field_bits()),
            rate: code.rate(),
            degree: code.degree(),
            girth: code.girth(),
            narrowest_group: graph.members_of().iter().map(Vec::len).min().unwrap_or(0),
            widest_group: graph.widest_group(),
            width: layout.width,
            blocks_per_disk: layout.depth(),
            clashing_groups: layout.clashing_groups(),
            parallel_reads: layout.parallel_reads,
            tolerance: layout.tolerance,
            tolerance_evidence: layout.tolerance_evidence.name(),
            tolerance_is_exact: layout.tolerance_is_exact,
            graph: graph.parities_of(),
            fold: &layout.fold,
        }
    }

    fn text(&self) -> Result<String, std::fmt::Error> {
        let mut text = String::new();
        let mut row = |name: &str, value: &dyn std::fmt::Display| writeln!(text, "{name:<16}{value}");
        row("code", &self.code)?;
        row("data blocks", &self.data_blocks)?;
        row("XOR parities", &self.xor_parities)?;
        let field = self.field_bits.map(|bits| format!(", over GF(2^{bits})")).unwrap_or_default();
        row("MDS parities", &format!("{}{field}", self.mds_parities))?;
        if self.blocks_per_disk == 1 {
            row("disks", &format!("{}, one block each", self.width))?;
        } else {
            let groups: usize = self.graph.iter().map(Vec::len).sum();
            row("disks", &format!("{}, folded: up to {} blocks each", self.width, self.blocks_per_disk))?;
            row("clashes", &format!("{} of {groups} repair groups use their block's own disk", self.clashing_groups))?;
        }
        row("rate", &format!("{:.3} (data takes {:.2} times its size)", self.rate, self.rate.recip()))?;
        row("degree", &self.degree)?;
        row("girth", &self.girth.map_or("no cycle".to_owned(), |girth| girth.to_string()))?;
        row("parallel reads", &self.parallel_reads)?;
        let repair_cost = match (self.narrowest_group, self.widest_group) {
            (narrowest, widest) if narrowest == widest => count(widest, "read"),
            (narrowest, widest) => format!("{narrowest} to {widest} reads"),
        };
        row("repair cost", &format!("{repair_cost} a block"))?;
        let disks = count(self.tolerance, "disk");
        let beyond =
            if self.tolerance_is_exact { "one more can lose data" } else { "one more has too many patterns to try" };
        row("tolerance", &format!("any {disks} ({}; {beyond})", self.tolerance_evidence))?;
        Ok(text)
    }
}

#[cfg(test)]
mod tests {
    use clap::{Args as _, FromArgMatches};
    use serde_json::{Value, json};

    use super::*;

    fn output(line: &str) -> Result<String, Box<dyn Error>> {
        let command = Args::augment_args(clap::Command::new("code").no_binary_name(true));
        describe(&Args::from_arg_matches(&command.try_get_matches_from(line.split(' '))?)?)
    }

    #[test]
    fn the_documented_examples_are_true() {
        let page = include_str!("../../docs/codes.md");
        for line in ["grid:3x3 --mds 1", "quadrangle:2,4 --disks 24"] {
            let example = format!("$ batchfs code {line}\n{}```", output(line).unwrap());
            assert!(page.contains(&example), "{example}");
        }
    }

    #[test]
    fn json_lists_the_parities_of_each_block() {
        let report: Value = serde_json::from_str(&output("GRID:2x2 --json").unwrap()).unwrap();
        assert_eq!(report["graph"], json!([[0, 2], [0, 3], [1, 2], [1, 3]]));
        assert_eq!([&report["girth"], &report["mds_parities"], &report["tolerance"]], [8, 0, 2]);
    }

    #[test]
    fn a_picture_that_cannot_be_written_is_named() {
        let directory = tempfile::tempdir().unwrap();
        let error = output(&format!("grid:2x2 --svg {}/absent/a.svg", directory.path().display()));
        assert!(error.unwrap_err().to_string().contains("absent/a.svg"));
    }
}
