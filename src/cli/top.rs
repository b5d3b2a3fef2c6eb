//! `batchfs top`: the disks and the scheduler, live.

use super::status::describe_job;
use crate::base::error::{Error, Result, Tolerate};
use crate::base::text::size;
use crate::control::client::Client;
use crate::control::message::Status;
use crate::report::DiskReport;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use ratatui::layout::{Constraint, Layout};
use ratatui::style::{Color, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Cell, LineGauge, Paragraph, Row, Table};
use ratatui::{DefaultTerminal, Frame};
use rustix::termios::{self, OptionalActions, Termios};
use std::io::IsTerminal;
use std::path::Path;
use std::time::{Duration, Instant};

const REFRESH: Duration = Duration::from_secs(1);

/// Two samples, whose difference gives the rates.
struct View {
    before: Status,
    now: Status,
    seconds: f64,
    first_row: usize,
}

pub(super) fn run(mountpoint: &Path) -> Result<()> {
    let mut client = Client::to(mountpoint)?;
    if !std::io::stdout().is_terminal() {
        return Err(Error::refused(
            "top needs a terminal; `batchfs status --json` and `batchfs metrics` print the same figures",
        ));
    }
    let settings = termios::tcgetattr(std::io::stdout()).map_err(std::io::Error::from)?;
    let outcome = watch(&mut ratatui::try_init()?, &mut client);
    ratatui::restore();
    restore_exactly(settings).tolerate("restoring the terminal's settings");
    outcome
}

/// Most terminals have no input speed of their own, and follow the output speed. With `use-libc`,
/// rustix gives them one whenever it writes their settings, unless that speed is given as zero.
fn restore_exactly(mut settings: Termios) -> rustix::io::Result<()> {
    if settings.control_modes.bits() & libc::CIBAUD == 0 {
        settings.set_input_speed(0)?;
    }
    termios::tcsetattr(std::io::stdout(), OptionalActions::Now, &settings)
}

fn watch(terminal: &mut DefaultTerminal, client: &mut Client) -> Result<()> {
    let now = client.status()?;
    let mut view = View { before: now.clone(), now, seconds: 1.0, first_row: 0 };
    let mut sampled = Instant::now();
    loop {
        terminal.draw(|frame| view.draw(frame))?;
        if !event::poll(REFRESH.saturating_sub(sampled.elapsed()))? {
            view.before = std::mem::replace(&mut view.now, client.status()?);
            view.seconds = sampled.elapsed().as_secs_f64();
            sampled = Instant::now();
        } else if let Event::Key(key) = event::read()? {
            let step = match key.code {
                KeyCode::Char('q') | KeyCode::Esc => return Ok(()),
                KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => return Ok(()),
                KeyCode::Up => -1,
                KeyCode::Down => 1,
                KeyCode::PageUp => -16,
                KeyCode::PageDown => 16,
                _ => 0,
            };
            view.first_row =
                view.first_row.saturating_add_signed(step).min(view.now.report.disks.len().saturating_sub(1));
        }
    }
}

fn colour(state: &str) -> Color {
    match state {
        "healthy" | "online" => Color::Green,
        "failed" | "hung" | "missing" => Color::Red,
        _ => Color::Yellow,
    }
}

impl View {
    fn draw(&self, frame: &mut Frame<'_>) {
        let report = &self.now.report;
        let summary = format!(
            "  survives {} more  {} used, {} free  ",
            report.tolerance,
            size(report.space.used),
            size(report.space.free)
        );
        let mut head = vec![Line::from(vec![
            report.state.name().bold().fg(colour(report.state.name())),
            summary.into(),
            self.now.mountpoint.as_str().into(),
        ])];
        head.extend(report.jobs.iter().map(|job| Line::from(describe_job(job))));
        let heights =
            [Constraint::Length(head.len() as u16), Constraint::Length(4), Constraint::Fill(1), Constraint::Length(1)];
        let [top, shares, disks, foot] = Layout::vertical(heights).areas(frame.area());
        frame.render_widget(Paragraph::new(head), top);

        let (now, before) = (report.reads, self.before.report.reads);
        let ways = [
            ("direct", now.direct - before.direct),
            ("repair group", now.repair_group - before.repair_group),
            ("shared", now.shared - before.shared),
            ("decoded", now.decoded - before.decoded),
        ];
        let total = ways.iter().map(|(_, reads)| reads).sum::<u64>().max(1) as f64;
        for ((name, reads), area) in ways.into_iter().zip(shares.rows()) {
            let share = reads as f64 / total;
            let label = format!("{name:<12} {:>7.0}/s {:>3.0}%", reads as f64 / self.seconds, share * 100.0);
            frame.render_widget(
                LineGauge::default()
                    .label(label)
                    .ratio(share)
                    .filled_symbol("█")
                    .unfilled_symbol(" ")
                    .filled_style(Color::Cyan),
                area,
            );
        }

        let header = Row::new(["ID", "STATE", "QUEUE", "LATENCY", "READS/S", "READ/S", "WRITE/S", "DISK"]).reversed();
        let widths = [3, 11, 5, 9, 7, 10, 10].map(Constraint::Length).into_iter().chain([Constraint::Fill(1)]);
        let rows = report
            .disks
            .iter()
            .skip(self.first_row)
            .map(|disk| self.disk_row(disk, usize::from(disks.width.saturating_sub(62))));
        frame.render_widget(Table::new(rows, widths).header(header), disks);
        frame.render_widget(Line::from("q quits, arrows scroll").dim(), foot);
    }

    fn disk_row<'a>(&self, disk: &'a DiskReport, path_width: usize) -> Row<'a> {
        let before = self.before.report.disks.iter().find(|other| other.id == disk.id).unwrap_or(disk);
        let rate =
            |field: fn(&DiskReport) -> u64| (field(disk).saturating_sub(field(before)) as f64 / self.seconds) as u64;
        // Paths differ at their ends, so that is the part to keep.
        let path: String = disk.path.chars().skip(disk.path.chars().count().saturating_sub(path_width)).collect();
        Row::new([
            Cell::from(disk.id.to_string()),
            Cell::from(disk.state.as_str()).fg(colour(&disk.state)),
            disk.queue.to_string().into(),
            format!("{:.1} ms", disk.latency_ms).into(),
            rate(|disk| disk.reads).to_string().into(),
            size(rate(|disk| disk.read_bytes)).into(),
            size(rate(|disk| disk.written_bytes)).into(),
            path.into(),
        ])
    }
}
