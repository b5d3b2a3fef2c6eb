//! `batchfs plan`: compares the layouts that fit a number of disks.

use std::error::Error;
use std::fmt::Write;

use clap::builder::RangedU64ValueParser;
use serde::Serialize;

use super::output::print;
use crate::code::{Needs, Offer, Plan};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The number of disks
    #[arg(long, value_name = "M", value_parser = between(1, 65_535))]
    disks: usize,
    /// Serve at least this many requests at once from disjoint disks
    #[arg(long, value_name = "K", value_parser = between(1, 32))]
    reads: Option<usize>,
    /// Survive the loss of any this many disks
    #[arg(long, value_name = "F", value_parser = between(0, 64))]
    tolerate: Option<usize>,
    /// The disks are split evenly over this many failure domains, such as hosts or enclosures
    #[arg(long, value_name = "D", value_parser = between(1, 65_535))]
    domains: Option<usize>,
    /// List every layout that no other beats, not just the roomiest of each kind near the marked one
    #[arg(long)]
    all: bool,
    /// Print JSON, which always lists them all
    #[arg(long)]
    json: bool,
}

fn between(least: u64, most: u64) -> RangedU64ValueParser<usize> {
    (least..=most).into()
}

/// The field names here and below are the keys of the JSON.
#[derive(Serialize)]
struct Report {
    disks: usize,
    layouts: Vec<LayoutRow>,
    comparison: Vec<PeerRow>,
    create: String,
}

#[derive(Serialize)]
struct LayoutRow {
    code: String,
    mds_parities: usize,
    #[serde(flatten)]
    figures: Figures,
    tolerance_evidence: &'static str,
    recommended: bool,
    create: String,
    /// Whether the short table shows it.
    #[serde(skip)]
    is_notable: bool,
}

#[derive(Serialize)]
struct PeerRow {
    name: &'static str,
    #[serde(flatten)]
    figures: Figures,
}

#[derive(Serialize)]
struct Figures {
    width: usize,
    usable_share: f64,
    parallel_reads: usize,
    tolerance: usize,
    rebuild_reads: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    domain_tolerance: Option<usize>,
}

pub(super) fn run(args: &Args) -> Result<(), Box<dyn Error>> {
    Ok(print(&describe(args)?)?)
}

fn describe(args: &Args) -> Result<String, Box<dyn Error>> {
    let &Args { disks, reads, tolerate, domains, .. } = args;
    if let Some(domains) = domains.filter(|&domains| domains > disks) {
        return Err(format!("--domains {domains} is more than --disks {disks}: each domain needs a disk").into());
    }
    // Every layout survives one loss, so asking for none is asking for that.
    let needs = Needs { disks, reads, tolerance: tolerate.map(|losses| losses.max(1)), domains };
    let plan = needs.plan().ok_or_else(|| {
        format!(
            "no layout fits --disks {disks}; {} disks would, as copies of each block, and more would waste less space",
            needs.disks_min()
        )
    })?;
    let report = Report::new(&needs, &plan);
    let rows = if args.all { Rows::All } else { Rows::Notable };
    Ok(if args.json { serde_json::to_string(&report)? + "\n" } else { report.text(rows)? })
}

/// Which layouts the table shows.
#[derive(Clone, Copy, PartialEq)]
enum Rows {
    All,
    Notable,
}

impl Report {
    fn new(needs: &Needs, plan: &Plan) -> Self {
        let create = |offer: &Offer| format!("batchfs create --code {} --mds {} DIR...", offer.spec, offer.mds);
        let kind =
            |offer: &Offer| (offer.parallel_reads, offer.tolerance, offer.domain_tolerance, offer.has_short_groups());
        let reads_shown = plan.offers[plan.recommended].parallel_reads + 1;
        let row = |(index, offer): (usize, &Offer)| LayoutRow {
            code: offer.spec.to_string(),
            mds_parities: offer.mds,
            figures: Figures {
                width: offer.width,
                usable_share: offer.usable_share(),
                parallel_reads: offer.parallel_reads,
                tolerance: offer.tolerance,
                rebuild_reads: offer.rebuild_reads,
                domain_tolerance: offer.domain_tolerance,
            },
            tolerance_evidence: offer.evidence.name(),
            recommended: index == plan.recommended,
            create: create(offer),
            is_notable: offer.parallel_reads <= reads_shown
                && plan.offers[..index].iter().all(|roomier| kind(roomier) != kind(offer)),
        };
        Self {
            disks: needs.disks,
            layouts: plan.offers.iter().enumerate().map(row).collect(),
            comparison: peers(needs),
            create: create(&plan.offers[plan.recommended]),
        }
    }

    fn text(&self, rows: Rows) -> Result<String, std::fmt::Error> {
        let shown: Vec<_> =
            self.layouts.iter().filter(|row| rows == Rows::All || row.is_notable || row.recommended).collect();
        let names = shown.iter().map(|row| row.code.len()).chain(self.comparison.iter().map(|peer| peer.name.len()));
        let column = names.max().unwrap_or(0);
        let has_domains = shown.iter().any(|row| row.figures.domain_tolerance.is_some());
        let (upper, lower) = if has_domains { ("     domain", "  tolerance") } else { ("", "") };

        let mut text = String::new();
        writeln!(text, "  {:column$}       stripe  usable  parallel             rebuild{upper}", "")?;
        writeln!(text, "  {:column$}  mds   width   share     reads  tolerance    reads{lower}", "code")?;
        for row in &shown {
            let mark = if row.recommended { '*' } else { ' ' };
            writeln!(text, "{mark} {:column$}{:>5}{}", row.code, row.mds_parities, row.figures)?;
        }
        writeln!(text, "\nFor comparison:")?;
        for peer in &self.comparison {
            writeln!(text, "  {:column$}     {}", peer.name, peer.figures)?;
        }
        writeln!(text)?;
        if shown.len() < self.layouts.len() {
            let hidden = self.layouts.len() - shown.len();
            writeln!(
                text,
                "--all lists {hidden} more, which give up space for more parallel reads or fewer rebuild reads."
            )?;
        }
        writeln!(text, "To make the marked layout on {} directories:\n  {}", self.disks, self.create)?;
        if has_domains {
            writeln!(text, "In place of DIR..., give --domain NAME=DIR,DIR,... for each domain.")?;
        }
        Ok(text)
    }
}

/// Mirrors and RAID 6, as far as the disks allow. RAID 6 reads a block from its own disk alone.
fn peers(needs: &Needs) -> Vec<PeerRow> {
    let peer = |name, data: usize, tolerance: usize, parallel_reads| {
        let width = data + tolerance;
        let figures = Figures {
            width,
            usable_share: data as f64 / width as f64,
            parallel_reads,
            tolerance,
            rebuild_reads: data,
            domain_tolerance: needs.domain_tolerance(width, tolerance),
        };
        PeerRow { name, figures }
    };
    let raid_data = needs.disks.saturating_sub(2).max(2);
    let peers = [peer("2-way mirror", 1, 1, 2), peer("3-way mirror", 1, 2, 3), peer("RAID 6", raid_data, 2, 1)];
    peers.into_iter().filter(|peer| peer.figures.width <= needs.disks).collect()
}

impl std::fmt::Display for Figures {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { width, parallel_reads, tolerance, rebuild_reads, .. } = self;
        let percent = 100.0 * self.usable_share;
        write!(out, "{width:>8}{percent:>7.1}%{parallel_reads:>10}{tolerance:>11}{rebuild_reads:>9}")?;
        self.domain_tolerance.map_or(Ok(()), |domains| write!(out, "{domains:>11}"))
    }
}

#[cfg(test)]
mod tests {
    use clap::{Args as _, FromArgMatches};
    use serde_json::Value;

    use super::*;

    fn output(line: &str) -> Result<String, Box<dyn Error>> {
        let command = Args::augment_args(clap::Command::new("plan").no_binary_name(true));
        describe(&Args::from_arg_matches(&command.try_get_matches_from(line.split(' '))?)?)
    }

    #[test]
    fn the_documented_example_is_true() {
        let line = "--disks 16 --tolerate 3";
        let example = format!("$ batchfs plan {line}\n{}```", output(line).unwrap());
        assert!(include_str!("../../docs/codes.md").contains(&example), "{example}");
    }

    #[test]
    fn json_marks_one_layout_and_gives_its_command() {
        let report: Value = serde_json::from_str(&output("--disks 16 --domains 8 --json").unwrap()).unwrap();
        let marked: Vec<_> =
            report["layouts"].as_array().unwrap().iter().filter(|row| row["recommended"] == true).collect();
        let [marked] = marked[..] else { panic!("{marked:?}") };
        assert_eq!(marked["create"], "batchfs create --code grid:3x3 --mds 1 DIR...");
        assert_eq!(marked["create"], report["create"]);
        assert_eq!(marked["domain_tolerance"], 1);
    }

    #[test]
    fn impossible_requests_say_what_would_do() {
        for (line, advice) in [
            ("--disks 1", "2 disks would"),
            ("--disks 4 --reads 6", "6 disks would"),
            ("--disks 4 --tolerate 4", "5 disks would"),
            ("--disks 4 --domains 5", "each domain needs a disk"),
            ("--disks 4 --domains 0", "1..=65535"),
        ] {
            let message = output(line).unwrap_err().to_string();
            assert!(message.contains(advice), "{message}");
        }
    }
}
