//! `sidestep top`: looking at the daemon, and following the keys.

mod screen;

use std::io::{self, IsTerminal};
use std::mem::ManuallyDrop;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use ratatui::crossterm::{cursor, execute};
use serde_json::{Value, json};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::Client;
use super::rates::{Interval, Look};
use crate::cli::TopOptions;
use crate::output::{print, print_data};
use crate::system::spawn;
use crate::ticker::{Tick, Ticker};
use screen::Screen;

/// The first rates come soon, whatever the interval.
const FIRST_INTERVAL: Duration = Duration::from_millis(250);

enum News {
    Look(Result<Box<Look>>),
    Input(Event),
    Over,
}

pub fn run(client: Client, TopOptions { interval: period, count }: TopOptions) -> Result<()> {
    let mut interval = Interval::first(&client)?;
    if count.is_none() && !client.json && io::stdout().is_terminal() {
        let outcome = show_live(client, interval, period);
        _ = ratatui::try_restore();
        _ = execute!(io::stdout(), cursor::Show);
        return outcome;
    }
    for _ in Ticker::start(period, count.or(Some(1)))?.filter(|tick| *tick == Tick::Due) {
        interval.advance(Look::take(&client)?);
        match client.json {
            true => print_data(&json_of(&interval).to_string())?,
            false => print(&screen::plain_text(&interval))?,
        }
    }
    Ok(())
}

fn show_live(client: Client, mut interval: Interval, period: Duration) -> Result<()> {
    // Dropping it would print an error, and so panic, if the terminal has closed.
    let mut terminal = ManuallyDrop::new(ratatui::try_init()?);
    // Each source has a thread, since the daemon may hang, and crossterm spins on a closed terminal.
    let (sender, inbox) = mpsc::channel();
    let (mut signals, interrupt, input) =
        (Signals::new([SIGINT, SIGTERM, SIGHUP])?, sender.clone(), sender.clone());
    spawn("signals", move || signals.forever().for_each(|_| _ = interrupt.send(News::Over)))?;
    let next_input = || event::read().map_or(News::Over, News::Input);
    spawn("keys", move || while input.send(next_input()).is_ok() {})?;
    spawn("looks", move || {
        thread::sleep(FIRST_INTERVAL.min(period));
        while sender.send(News::Look(Look::take(&client).map(Box::new))).is_ok() {
            thread::sleep(period);
        }
    })?;
    let mut screen = Screen::default();
    loop {
        terminal.draw(|frame| screen.draw(&interval, frame.area(), frame.buffer_mut()))?;
        match inbox.recv()? {
            News::Look(look) => screen.handle_look(look, &mut interval),
            News::Input(Event::Key(key)) => match key.code {
                KeyCode::Char('q') | KeyCode::Esc => break,
                KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => break,
                code => screen.handle_key(code),
            },
            News::Over => break,
            News::Input(_) => {}
        }
    }
    Ok(())
}

/// The status, with the interval's figures beside each disk's and vDisk's counters.
fn json_of(interval: &Interval) -> Value {
    let (status, mut all) = (&interval.now.status, json!(interval.now.status));
    all["interval_seconds"] = interval.seconds().into();
    for (index, disk) in status.disks.iter().enumerate() {
        all["disks"][index]["rates"] = json!(interval.disk(disk));
        all["disks"][index]["rates"]["kernel_latency_us"] = json!(interval.kernel_latency_us(disk));
    }
    for (index, vdisk) in status.vdisks.iter().enumerate() {
        all["vdisks"][index]["rates"] = json!(interval.vdisk(vdisk));
    }
    all
}
