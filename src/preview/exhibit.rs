//! One look as a surface shows it.

use std::time::Duration;

use similar::TextDiff;

use crate::action::Consequence;

/// The unchanged lines that are shown around a change, where there is room.
pub const CONTEXT: usize = 3;

/// After this, a diff is coarser, but still complete.
pub(super) const DIFF_TIME: Duration = Duration::from_millis(50);

/// It is masked already.
pub struct Exhibit {
    pub title: String,
    pub tool: String,
    /// Such as `made` or `failed`.
    pub status: &'static str,
    pub consequences: Vec<Consequence>,
    pub body: Body,
    /// What was found before, if the second look differs.
    pub former: Option<Box<Exhibit>>,
    /// What was found, if a few words can say it.
    pub(super) gist: Option<String>,
    /// For a count, where its statement starts.
    pub(super) statement: Option<usize>,
}

pub enum Body {
    /// Why there is nothing more to show, as a sentence.
    Note(String),
    /// It is all in the exhibit's consequences.
    Said(String),
    Text(String),
    /// A diff that the server made, with a sign before each change.
    Patch(String),
    /// What is there, and the argument that would replace it.
    Diff {
        old: String,
        new: String,
    },
}

impl Body {
    /// What was found, or why nothing was.
    pub fn text(&self) -> &str {
        match self {
            Self::Note(text) | Self::Said(text) | Self::Text(text) | Self::Patch(text) => text,
            Self::Diff { old, .. } => old,
        }
    }

    /// For a surface that has only text.
    pub fn lines(&self) -> String {
        match self {
            Self::Diff { old, new } => unified(old, new, CONTEXT),
            other => other.text().to_owned(),
        }
    }

    /// For one with little room: the start of a heading, and the text. What a diff adds is among the call's
    /// arguments, so only what it removes is told.
    pub fn fewest_lines(&self) -> (&'static str, String) {
        let Self::Diff { old, new } = self else { return ("Preview of", self.text().to_owned()) };
        let diff = unified(old, new, 0);
        (
            "What it takes out of",
            diff.lines().filter(|line| line.starts_with('-')).collect::<Vec<_>>().join("\n"),
        )
    }
}

impl Exhibit {
    pub fn is_all_said(&self) -> bool {
        matches!(self.body, Body::Said(_))
    }

    /// What has changed since the approval, as text.
    pub fn change(&self, context: usize) -> Option<String> {
        Some(unified(self.former.as_ref()?.body.text(), self.body.text(), context))
    }

    /// The same, only where [`Exhibit::change_in_brief`] cannot say it.
    pub fn change_as_diff(&self, context: usize) -> Option<String> {
        Some(unified(self.former_text()?, self.body.text(), context))
    }

    /// The text that it was approved with, where it takes a diff to show the change.
    pub fn former_text(&self) -> Option<&str> {
        let (former, has_text) =
            (&self.former.as_ref()?.body, |body| !matches!(body, &Body::Note(_) | &Body::Said(_)));
        (has_text(former) && has_text(&self.body)).then(|| former.text())
    }

    /// The change in one line.
    pub fn change_in_brief(&self) -> Option<String> {
        let (title, former) = (&self.title, self.former.as_ref()?);
        Some(match (&former.gist, &self.gist) {
            _ if former.status == "pending" => format!("the preview of {title} is new"),
            (Some(was), Some(now)) if was != now => format!("{title} changed from {was} to {now}"),
            _ => format!("{title} changed"),
        })
    }
}

fn unified(old: &str, new: &str, context: usize) -> String {
    let diff = TextDiff::configure().timeout(DIFF_TIME).diff_lines(old, new);
    let text = diff.unified_diff().context_radius(context).missing_newline_hint(false).to_string();
    text.trim_end_matches('\n').to_owned()
}
