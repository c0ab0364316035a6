//! A whole terminal, for a display that is drawn again and again.

use std::io::{self, stdin, stdout};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::termios::{self, LocalModes, OptionalActions, SpecialCodeIndex, Termios};

use crate::text::{shown, write_out};

/// The alternate screen, no cursor and no wrapping, so that the terminal itself clips long lines.
const ENTER: &[u8] = b"\x1b[?1049h\x1b[?25l\x1b[?7l";
const LEAVE: &[u8] = b"\x1b[?7h\x1b[?25h\x1b[?1049l";

/// The terminal, until this is dropped.
pub(crate) struct Screen {
    /// The keyboard's modes as they were, if there is a keyboard.
    modes: Option<Termios>,
    drawn: (String, (usize, usize)),
}

impl Screen {
    pub(crate) fn open() -> io::Result<Self> {
        let screen = Self { modes: termios::tcgetattr(stdin()).ok(), drawn: Default::default() };
        if let Some(mut modes) = screen.modes.clone() {
            // Without signals from the keyboard, Ctrl-Z cannot leave the terminal in this state.
            modes.local_modes.remove(LocalModes::ICANON | LocalModes::ECHO | LocalModes::ISIG);
            modes.special_codes[SpecialCodeIndex::VMIN] = 1;
            termios::tcsetattr(stdin(), OptionalActions::Now, &modes)?;
        }
        write_out(ENTER)?;
        Ok(screen)
    }

    /// Rows and columns.
    pub(crate) fn size() -> (usize, usize) {
        let size = termios::tcgetwinsize(stdout()).ok().filter(|size| size.ws_row > 0);
        size.map_or((24, 80), |size| (size.ws_row.into(), size.ws_col.into()))
    }

    /// Shows as much of `lines` as fits, and waits up to `time` for a key.
    pub(crate) fn show(&mut self, lines: &[String], time: Duration) -> io::Result<Option<u8>> {
        let size = Self::size();
        let clip = |line| format!("\x1b[2K{}", shown(line).chars().take(size.1).collect::<String>());
        let rows: Vec<_> = lines.iter().take(size.0).map(clip).collect();
        let clear_below = if rows.len() < size.0 { "\r\n\x1b[J" } else { "" };
        let frame = (format!("\x1b[H{}{clear_below}", rows.join("\r\n")), size);
        if frame != self.drawn {
            write_out(frame.0.as_bytes())?;
            self.drawn = frame;
        }
        let keyboard = stdin();
        let mut watched: Vec<_> = self.modes.iter().map(|_| PollFd::new(&keyboard, PollFlags::IN)).collect();
        if !wait(&mut watched, time) {
            return Ok(None);
        }
        let mut key = [0];
        match rustix::io::read(&keyboard, &mut key)? {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            _ => Ok(Some(key[0])),
        }
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        let _ = write_out(LEAVE);
        if let Some(modes) = &self.modes {
            let _ = termios::tcsetattr(stdin(), OptionalActions::Now, modes);
        }
    }
}

/// Waits up to `time`, and tells whether the reader of standard output has gone.
pub(crate) fn reader_leaves(time: Duration) -> bool {
    wait(&mut [PollFd::new(&stdout(), PollFlags::empty())], time)
}

fn wait(watched: &mut [PollFd<'_>], time: Duration) -> bool {
    poll(watched, Timespec::try_from(time).ok().as_ref()).is_ok_and(|ready| ready > 0)
}
