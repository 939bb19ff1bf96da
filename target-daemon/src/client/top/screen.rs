//! What `top` draws.

use api::{
    DiskView, Health, Standing, VdiskState, printable, show_count, show_seconds, show_size, word,
};
use itertools::Itertools;
use ratatui::buffer::{Buffer, Cell};
use ratatui::crossterm::event::KeyCode;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::{Block, Borders, Paragraph, Row, Table, Widget};

use crate::client::rates::{Interval, Look};
use crate::client::tables::{latency, or_nothing, progress};

const KEYS: &str = "q quit   p pause   Tab next table   ↑↓ scroll";
const PLAIN_WIDTH: u16 = 132;
const MAX_NOTES: usize = 4;
/// A narrower terminal has no room for the bars.
const WIDE: u16 = 110;
const BAR_CELLS: usize = 10;
/// A table's title and its header.
const TABLE_OVERHEAD: usize = 2;

#[derive(Default)]
pub struct Screen {
    is_paused: bool,
    /// Why the last look failed.
    error: Option<String>,
    focus: usize,
    first_rows: [usize; 3],
}

/// A table's contents. The cells of its `name` column give way to the others.
struct Pane {
    title: &'static str,
    header: &'static [&'static str],
    name: usize,
    /// How many columns of words come before those of figures.
    words: usize,
    rows: Vec<(Style, Vec<String>)>,
}

/// With every row, and no keys.
pub fn plain_text(interval: &Interval) -> String {
    let rows = panes(interval, true).iter().map(Pane::height).sum::<usize>();
    let height = Screen::default().summary(interval).len() + rows + 1;
    let mut buffer =
        Buffer::empty(Rect::new(0, 0, PLAIN_WIDTH, height.try_into().unwrap_or(u16::MAX)));
    Screen::default().draw(interval, buffer.area, &mut buffer);
    let lines = buffer.content.chunks(PLAIN_WIDTH.into()).take(height - 1);
    let text = |cells: &[Cell]| cells.iter().map(Cell::symbol).collect::<String>();
    lines.map(|cells| format!("{}\n", text(cells).trim_end())).collect()
}

impl Screen {
    pub fn handle_look(&mut self, look: anyhow::Result<Box<Look>>, interval: &mut Interval) {
        if !self.is_paused {
            self.error = look.map(|look| interval.advance(*look)).err().map(|it| format!("{it:#}"));
        }
    }

    pub fn handle_key(&mut self, code: KeyCode) {
        match code {
            KeyCode::Char('p' | ' ') => self.is_paused ^= true,
            KeyCode::Tab => self.focus = (self.focus + 1) % self.first_rows.len(),
            KeyCode::Up | KeyCode::Char('k') => self.scroll(-1),
            KeyCode::Down | KeyCode::Char('j') => self.scroll(1),
            KeyCode::PageUp => self.scroll(-10),
            KeyCode::PageDown => self.scroll(10),
            _ => {}
        }
    }

    fn scroll(&mut self, rows: isize) {
        self.first_rows[self.focus] = self.first_rows[self.focus].saturating_add_signed(rows);
    }

    pub fn draw(&mut self, interval: &Interval, area: Rect, buffer: &mut Buffer) {
        let (summary, panes) = (self.summary(interval), panes(interval, area.width >= WIDE));
        let parts =
            [Constraint::Length(summary.len() as u16), Constraint::Fill(1), Constraint::Length(1)];
        let [top, mut middle, bottom] = Layout::vertical(parts).areas(area);
        Paragraph::new(summary).render(top, buffer);
        Line::from(KEYS).dim().render(bottom, buffer);
        let heights = share_out(middle.height, panes.each_ref().map(Pane::height));
        for (index, (pane, height)) in panes.into_iter().zip(heights).enumerate() {
            let hidden = pane.height().saturating_sub(height.into());
            self.first_rows[index] = self.first_rows[index].min(hidden);
            let area = Rect { height, ..middle };
            pane.draw(self.first_rows[index], index == self.focus, area, buffer);
            middle.y += height;
        }
    }

    fn summary(&self, interval: &Interval) -> Vec<Line<'static>> {
        let status = &interval.now.status;
        let colour = match status.health {
            Health::Healthy => Color::Green,
            Health::Degraded => Color::Yellow,
            _ => Color::Red,
        };
        let iops: f64 =
            status.vdisks.iter().map(|vdisk| interval.vdisk(vdisk).iops()).fold(0.0, |a, b| a + b);
        let mut can_lose = vec![show_count(status.can_lose.disks, "disk")];
        can_lose.extend(status.cluster.iter().map(|_| show_count(status.can_lose.nodes, "node")));
        let [used, total] =
            [status.capacity.used_bytes, status.capacity.total_bytes].map(show_size);
        let mut facts = vec![
            format!("{iops:.0} IOPS"),
            format!("{} writable", show_size(status.capacity.writable_bytes)),
            format!("can lose {}", can_lose.join(", ")),
            format!("{used} of {total}"),
            format!("policy {}", status.policy),
            format!("up {}", show_seconds(status.uptime_seconds)),
        ];
        facts.extend(status.cluster.iter().map(|cluster| show_count(cluster.nodes.len(), "node")));
        facts.extend((!status.probes.enabled).then(|| "probes off".into()));
        let head = [
            "Sidestep ".bold(),
            word(status.health).replace('_', "-").fg(colour).bold(),
            Span::from(if self.is_paused { " paused" } else { "" }).bold(),
            format!("  {}", facts.join(" · ")).into(),
        ];
        let work = [
            ("rebuilding", status.rebuild),
            ("rebalancing", status.rebalance),
            ("scrubbing", status.scrub.running),
        ];
        let work =
            work.into_iter().filter_map(|(what, it)| Some(format!("{what}: {}", progress(it?))));
        let working = status.disks.iter().filter(|disk| disk.state.is_working());
        let ailing = working.filter_map(|it| {
            Some(format!("disk {} is {}: {}", it.id, it.condition(), it.reason.as_ref()?))
        });
        let notes = status.problems.iter().cloned().chain(ailing).chain(work);
        let error = self.error.iter().map(|error| Line::from(printable(error)).red().bold());
        let notes = error.chain(notes.map(|note| Line::from(printable(&note)).yellow()));
        [Line::from_iter(head)].into_iter().chain(notes.take(MAX_NOTES)).collect()
    }
}

/// Line by line to each that wants more, so that a long table cannot crowd out the others.
fn share_out<const N: usize>(lines: u16, wanted: [usize; N]) -> [u16; N] {
    let rounds = 0..wanted.into_iter().max().unwrap_or(0);
    let takers = rounds.flat_map(|round| (0..N).filter(move |&index| wanted[index] > round));
    let mut given = [0; N];
    takers.take(lines.into()).for_each(|index| given[index] += 1);
    given
}

impl Pane {
    fn height(&self) -> usize {
        self.rows.len() + TABLE_OVERHEAD
    }

    fn draw(mut self, first_row: usize, has_focus: bool, area: Rect, buffer: &mut Buffer) {
        self.rows.iter_mut().flat_map(|(_, cells)| cells).for_each(|cell| *cell = printable(cell));
        let width = |(column, title): (usize, &&str)| {
            let cells = self.rows.iter().map(|(_, cells)| Span::from(&cells[column]));
            cells.map(|cell| cell.width()).fold(title.len(), usize::max)
        };
        let mut widths: Vec<_> = self.header.iter().enumerate().map(width).collect();
        let excess =
            (widths.iter().sum::<usize>() + widths.len() - 1).saturating_sub(area.width.into());
        widths[self.name] = widths[self.name].saturating_sub(excess);
        let spare = usize::from(area.width).saturating_sub(widths.iter().sum());
        let spacing = (spare / widths.len()).clamp(1, 2) as u16;
        let row = |cells: Vec<String>| {
            Row::new(cells.iter().enumerate().map(|(column, cell)| {
                let line = Line::from(tail_of(cell, widths[column]));
                if column < self.words { line } else { line.right_aligned() }
            }))
        };
        let title = match self.height() > area.height.into() {
            true => format!("{}, from {} of {} ", self.title, first_row + 1, self.rows.len()),
            false => format!("{} ", self.title),
        };
        let title = Span::from(title).bold().fg(if has_focus { Color::Cyan } else { Color::Reset });
        let rows =
            self.rows.iter().skip(first_row).map(|(style, cells)| row(cells.clone()).style(*style));
        Table::new(rows, widths.iter().map(|&width| width as u16))
            .header(row(self.header.iter().map(ToString::to_string).collect()).bold())
            .column_spacing(spacing)
            .block(Block::new().borders(Borders::TOP).border_style(Color::DarkGray).title(title))
            .render(area, buffer);
    }
}

/// Paths and NQNs differ at their ends.
fn tail_of(text: &str, width: usize) -> String {
    match text.chars().count().saturating_sub(width) {
        0 => text.into(),
        excess => ['…'].into_iter().chain(text.chars().skip(excess + 1)).collect(),
    }
}

fn panes(interval: &Interval, is_wide: bool) -> [Pane; 3] {
    [disks(interval, is_wide), vdisks(interval), hosts(interval)]
}

fn disks(interval: &Interval, is_wide: bool) -> Pane {
    let gauge = |percent: f64| {
        let filled = ((percent / 100.0 * BAR_CELLS as f64).round() as usize).min(BAR_CELLS);
        let bar = format!(" {}{}", "■".repeat(filled), "·".repeat(BAR_CELLS - filled));
        format!("{percent:.0}%{}", if is_wide { &bar } else { "" })
    };
    let row = |disk: &DiskView| {
        let colour = match disk.placement {
            _ if !disk.state.is_working() => Color::Red,
            Some(Standing::Shunned) => Color::Red,
            Some(Standing::Slow | Standing::Returning) => Color::Yellow,
            Some(Standing::Healthy) | None => Color::Reset,
        };
        let rates = interval.disk(disk);
        let cells = vec![
            disk.id.to_string(),
            disk.place(),
            disk.condition(),
            format!("{:.0}", rates.iops()),
            disk.in_flight.to_string(),
            or_nothing(disk.foreign_in_flight.map(|count| count.to_string())),
            latency(rates.latency_us),
            latency(interval.kernel_latency_us(disk)),
            format!("{:.0}%", disk.read_share_percent),
            gauge(disk.write_share_percent),
            gauge(disk.used_percent),
        ];
        (colour.into(), cells)
    };
    let header = &[
        "ID", "PATH", "STATE", "IOPS", "FLIGHT", "FOREIGN", "TARGET", "KERNEL", "READS", "WRITES",
        "FULL",
    ];
    let rows = interval.now.status.disks.iter().map(row);
    Pane { title: "Disks", header, name: 1, words: 3, rows: rows.collect() }
}

/// The busiest first.
fn vdisks(interval: &Interval) -> Pane {
    let vdisks = interval.now.status.vdisks.iter().map(|it| (it, interval.vdisk(it)));
    let rows = vdisks.sorted_by(|a, b| b.1.iops().total_cmp(&a.1.iops())).map(|(vdisk, rates)| {
        let bytes_per_second = rates.read_bytes_per_second + rates.write_bytes_per_second;
        let cells = vec![
            vdisk.node.iter().map(|node| format!("{node}:")).collect::<String>() + &vdisk.name,
            word(vdisk.state),
            format!("{:.0}", rates.read_iops),
            format!("{:.0}", rates.write_iops),
            format!("{:.1}", bytes_per_second / f64::from(1 << 20)),
            format!("{:.1}", rates.queue_length),
            latency(rates.read_latency_us),
            latency(rates.write_latency_us),
            show_size(vdisk.used_bytes),
        ];
        (if vdisk.state == VdiskState::Offline { Color::Red } else { Color::Reset }.into(), cells)
    });
    let header =
        &["NAME", "STATE", "READS/s", "WRITES/s", "MiB/s", "QUEUE", "READ", "WRITE", "USED"];
    Pane { title: "vDisks", header, name: 0, words: 2, rows: rows.collect() }
}

fn hosts(interval: &Interval) -> Pane {
    let rows = interval.now.status.hosts().map(|(image, host)| {
        let (protocol, address) = (host.protocol.to_string(), host.address.ip().to_string());
        let cells = vec![host.name.clone(), image, protocol, address, host.connections.to_string()];
        (Style::new(), cells)
    });
    let header = &["NAME", "VDISK", "PROTOCOL", "ADDRESS", "CONNECTIONS"];
    Pane { title: "Hosts", header, name: 0, words: 4, rows: rows.collect() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_table_takes_only_what_the_others_leave() {
        assert_eq!(share_out(20, [6, 300, 3]), [6, 11, 3]);
        assert_eq!(share_out(20, [6, 3, 3]), [6, 3, 3]);
    }

    #[test]
    fn a_long_name_keeps_its_end() {
        assert_eq!(
            [12, 4, 0].map(|width| tail_of("/dev/nvme0n1", width)),
            ["/dev/nvme0n1", "…0n1", "…"]
        );
    }
}
