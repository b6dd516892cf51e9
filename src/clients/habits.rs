//! How a client behaves towards a server, where clients differ.

use std::time::Duration;

#[derive(Debug)]
pub struct Habits {
    /// `None` if its form is taken to show all that it is given.
    pub screen: Option<Screen>,
    /// It declares Tasks, but tells neither its model nor its user what a task is waiting for.
    pub hides_tasks: bool,
    /// Of a result with `structuredContent`, its model gets nothing else.
    pub drops_text: bool,
    /// It ignores word that the list of tools has changed.
    pub lists_once: bool,
    /// How long its first `server/discover` may take, before it would start over with `initialize`.
    pub first_discovery: Duration,
    pub later_discovery: Duration,
    /// The variable in which its user limits every call, in milliseconds.
    pub time_limit_variable: Option<&'static str>,
    /// The keys of `_meta` with which it keeps track of its own calls.
    pub bookkeeping: &'static [(&'static str, Bookkeeping)],
}

#[derive(Clone, Copy, Debug)]
pub enum Bookkeeping {
    Id,
    /// A record about the client's turn.
    Record,
}

/// What a client shows of a form's message, in a terminal of 80 by 24.
#[derive(Debug, PartialEq)]
pub struct Screen {
    pub columns: usize,
    pub rows: usize,
    pub overflow: Overflow,
    /// Set if the form folds its options away, so that the keys must be told.
    pub hints: Option<KeyHints>,
}

#[derive(Debug, PartialEq)]
pub struct KeyHints {
    pub to_decide: &'static str,
    /// In place of that, before the words of a grant for similar calls.
    pub to_grant: &'static str,
    /// For a form that cannot approve.
    pub to_go_on: &'static str,
}

/// What becomes of a message that does not fit.
#[derive(Debug, PartialEq)]
pub enum Overflow {
    /// Lines are clipped, not wrapped. This key shows the call's arguments, as the model wrote them.
    ClipsLines { key: &'static str },
    /// The end is lost, and the arguments are shown nowhere else.
    LosesEnd,
    /// The start leaves the screen, and this key scrolls back to it.
    ScrollsUp { key: &'static str },
}
