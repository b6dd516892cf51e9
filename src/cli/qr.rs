//! A QR code in the terminal.

use anstyle::{AnsiColor, Style};
use qrcode::render::unicode::Dense1x2;
use qrcode::{EcLevel, QrCode};

/// Dark on light whatever the terminal's theme, since not every camera reads the reverse.
const QR: Style = AnsiColor::Black.on_default().bg_color(Some(anstyle::Color::Ansi(AnsiColor::BrightWhite)));

pub fn print(text: &str) {
    let code =
        QrCode::with_error_correction_level(text, EcLevel::L).map(|code| code.render::<Dense1x2>().build());
    for line in code.unwrap_or_default().lines() {
        say!("  {QR}{line}{QR:#}");
    }
}
