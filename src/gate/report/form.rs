//! The text of the form in the chat, laid out for what its client shows.

use unicode_width::UnicodeWidthChar;

use super::presentation::{Fitted, Part, Presentation, Room, Whole};
use crate::action::{Action, Need, Weight};
use crate::clients::{Overflow, Screen};
use crate::formats::text;

/// The question, whether that is all, and the link.
const OPENING_ROWS: usize = 3;
const MOST_QUESTION_ROWS: usize = 3;
/// Starts each further row of a line, so that a value cannot pose as another line.
const CONTINUED: &str = "↳ ";

/// The columns that a field's title takes beyond its text.
const AROUND_A_TITLE: usize = 4;

/// Where a form is shown.
#[derive(Clone, Copy)]
pub struct Viewer {
    pub screen: Option<&'static Screen>,
    /// The call was made in this very chat, so the client has its arguments to show.
    pub has_the_call: bool,
}

pub struct Form<'a> {
    pub question: String,
    /// Says whether the form shows all of the call.
    pub extent: String,
    pub details: String,
    /// The opening lines will have left the screen.
    pub is_scrolled: bool,
    /// `None` if the reviewer cannot read all of the call in this client.
    pub whole: Option<Whole<'a>>,
    pub similar: Option<SimilarLine>,
}

/// The grant for similar calls, in words that the client shows whole.
pub struct SimilarLine {
    pub words: String,
    /// The field's title, on a screen that puts the words beside it.
    pub title: Option<String>,
}

/// The text, and how many of its characters are off the screen.
struct Layout {
    question: String,
    details: String,
    unseen: usize,
}

impl<'a> Form<'a> {
    pub fn of(action: &'a Action, viewer: Viewer) -> Self {
        let presentation = Presentation::of(action);
        let mut fitted = presentation.fit(Room::ChatForm);
        fitted.question = headline(&presentation, &fitted, action);
        // On a small screen, the rows are better spent on a command than on what it says.
        if viewer.screen.is_some() && action.preview.is_empty() {
            fitted.effects.clear();
        }
        let cautions = presentation.cautions();
        let mut similar = similar_line(action, viewer);
        let Layout { question, details, unseen } = match viewer.screen {
            Some(screen @ Screen { overflow: Overflow::ClipsLines { .. }, .. }) => {
                in_one_line(&cautions, &fitted, screen.columns)
            }
            Some(screen) => match in_rows(&fitted, screen, usize::from(similar.is_some())) {
                // The call itself matters more than the offer.
                crowded if crowded.unseen > 0 && similar.take().is_some() => in_rows(&fitted, screen, 0),
                layout => layout,
            },
            None => Layout {
                question: fitted.question.clone(),
                details: format!("\n{}", fitted.sections().join("\n")),
                unseen: 0,
            },
        };
        // A client knows only the arguments that its model wrote.
        let is_as_written = cautions.is_empty()
            && !presentation.parts.iter().any(|part| matches!(part, Part::Edit { .. } | Part::AlsoSent(_)));
        let overflow = if unseen > 0 { viewer.screen.map(|screen| &screen.overflow) } else { None };
        let unseen = text::count(unseen, "character");
        let rest_by = |key: &str, place: &str| match fitted.preview.is_empty() {
            true => format!("Not {place}: up to {unseen}. {key} shows the whole call."),
            false => format!("Not here: {unseen}. {key} has the call, and the link its preview."),
        };
        let (extent, can_approve) = match overflow {
            _ if action.former_definition.is_some() => ("THE TOOL HAS CHANGED".into(), false),
            _ if fitted.whole.is_none() => ("THE CALL IS CUT SHORT HERE".into(), false),
            None => ("This form shows the whole call.".into(), true),
            Some(Overflow::ClipsLines { key }) if is_as_written && viewer.has_the_call => {
                (rest_by(key, "in this form"), true)
            }
            Some(Overflow::ScrollsUp { key }) if is_as_written => (rest_by(key, "on this screen"), true),
            Some(_) => (format!("NOT SHOWN HERE: {unseen}"), false),
        };
        Self {
            question,
            extent: if can_approve { extent } else { format!("{extent}, so this form cannot approve it.") },
            details,
            is_scrolled: matches!(overflow, Some(Overflow::ScrollsUp { .. })),
            whole: if can_approve { fitted.whole } else { None },
            similar: if can_approve { similar } else { None },
        }
    }
}

/// The first line, which every client shows: the question, after the worst effect if that is a warning.
fn headline(presentation: &Presentation<'_>, fitted: &Fitted<'_>, action: &Action) -> String {
    let (question, has_preview) = (&fitted.question, !action.preview.is_empty());
    match presentation.evidence.effects.first().zip(fitted.effects.lines().next()) {
        Some((worst, words))
            if worst.weight == Weight::Danger || (has_preview && worst.weight == Weight::Caution) =>
        {
            let dangers =
                presentation.evidence.effects.iter().filter(|effect| effect.weight == Weight::Danger).count();
            if dangers > 1 {
                format!("{dangers} dangers. {words}. {question}")
            } else {
                format!("{words}. {question}")
            }
        }
        Some((_, words)) if has_preview => format!("{question} {words}."),
        _ => question.clone(),
    }
}

/// `None` if there is no such grant, or its words do not fit one line of the screen.
fn similar_line(action: &Action, viewer: Viewer) -> Option<SimilarLine> {
    let is_plain =
        |need: &Need| need.grantable && need.rule != Need::ADMINS_GATE && need.approvers.quorum == 1;
    if !action.requirement.needs.iter().all(is_plain) {
        return None;
    }
    let mut words = action.offer.drawn()?.words.clone();
    if let Some(project) = action.call.folders.project.as_ref().map(|project| project.display()) {
        words = words.replace(&format!("`{project}`"), "the project").replace(&format!("`{project}/"), "`./");
    }
    let fits = |line: &str, taken: usize| {
        viewer.screen.is_none_or(|screen| fitting(line, screen.columns.saturating_sub(taken)) == line.len())
    };
    let Some(hints) = viewer.screen.and_then(|screen| screen.hints.as_ref()) else {
        let words = text::one_line(&format!("similar also allows this run's calls {words}."));
        return fits(&words, 0).then_some(SimilarLine { words, title: None });
    };
    // The words take the place of the risk. A client that has the call shows its server by itself.
    let words = text::one_line(&format!("{} {words}", hints.to_grant));
    let titles =
        [Some(action.call.tool_id().to_string()), viewer.has_the_call.then(|| action.call.tool.clone())];
    let mut titles = titles.into_iter().flatten().map(|title| text::one_line(&title));
    let title = titles.find(|title| {
        fits(&words, title.len() + AROUND_A_TITLE) && action.requirement.risk.level.is_none()
    })?;
    Some(SimilarLine { words, title: Some(title) })
}

/// One long value must not push the short ones out of sight.
fn shortest_first(details: &str) -> Vec<&str> {
    let mut lines: Vec<_> = details.lines().collect();
    lines.sort_by_key(|line| line.len());
    lines
}

/// The lines go out uncut, since a wider terminal shows more of them.
fn in_one_line(cautions: &[String], fitted: &Fitted<'_>, columns: usize) -> Layout {
    let cautions: Vec<_> = cautions.iter().map(|caution| text::one_line(caution)).collect();
    // The headline has the first effect.
    let parts = cautions.iter().map(String::as_str).chain(fitted.effects.lines().skip(1));
    let parts = parts.chain(shortest_first(&fitted.details)).chain(fitted.preview.lines());
    let details = parts.collect::<Vec<_>>().join(" · ");
    // The client ends a line that it clips with an ellipsis.
    let seen = if fitting(&details, columns) == details.len() {
        details.len()
    } else {
        fitting(&details, columns - 1)
    };
    let unseen = details[seen..].chars().count();
    let with_context = fitted.context.lines().next().map(|line| format!("{details} · {line}"));
    let details = with_context.filter(|line| fitting(line, columns) == line.len()).unwrap_or(details);
    Layout { question: fitted.question.clone(), details, unseen }
}

/// Wrapped here, so that the count of rows does not rest on how the client would wrap.
/// `taken` rows are needed for something else.
fn in_rows(fitted: &Fitted<'_>, screen: &Screen, taken: usize) -> Layout {
    let mut question = rows(&fitted.question, screen.columns);
    let mut lines: Vec<_> = fitted.effects.lines().skip(1).chain([fitted.summary.as_str()]).collect();
    lines.extend(shortest_first(&fitted.details).into_iter().chain(fitted.preview.lines()));
    if question.len() > MOST_QUESTION_ROWS {
        question.truncate(MOST_QUESTION_ROWS - 1);
        question.push("…".into());
        lines.push(&fitted.question);
    }
    let mut details: Vec<_> = lines.iter().flat_map(|line| rows(line, screen.columns)).collect();
    let room = screen.rows + 1 - OPENING_ROWS - question.len() - taken;
    for line in fitted.context.lines().map(|line| rows(line, screen.columns)) {
        // A fuller form pushes its last options off the screen.
        if details.len() + line.len() <= room / 2 {
            details.extend(line);
        }
    }
    let count =
        |rows: &[String]| rows.iter().map(|row| row.trim_start_matches(CONTINUED).chars().count()).sum();
    let unseen = match screen.overflow {
        _ if details.len() <= room => 0,
        // The opening lines are repeated below, and take their rows there.
        Overflow::ScrollsUp { .. } => count(&details[..details.len() - room]),
        _ => {
            // It cannot approve, so the rows are better spent on its options.
            let lost = count(&details.split_off(room / 2));
            details.push("…".into());
            lost
        }
    };
    Layout { question: question.join("\n"), details: details.join("\n"), unseen }
}

/// How many bytes fit. Each character counts by itself, since a client may not join what a font would.
fn fitting(line: &str, columns: usize) -> usize {
    let mut used = 0;
    let is_beyond = |(_, c): &(usize, char)| {
        used += c.width().unwrap_or(1).max(1);
        used > columns
    };
    line.char_indices().find(is_beyond).map_or(line.len(), |(at, _)| at)
}

/// At least one row, and none wider than `columns`. A row ends after a space where that wastes little.
fn rows(mut line: &str, columns: usize) -> Vec<String> {
    let mut rows = Vec::new();
    loop {
        let mark = if rows.is_empty() { "" } else { CONTINUED };
        let mut end = fitting(line, columns - mark.chars().count());
        if end < line.len() {
            end = line[..end]
                .rfind(' ')
                .filter(|space| end - space <= columns / 4)
                .map_or(end, |space| space + 1);
        }
        rows.push(format!("{mark}{}", &line[..end]));
        line = &line[end..];
        if line.is_empty() {
            return rows;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_hold_every_character_and_none_poses_as_a_line() {
        for line in ["", "one two three four five six seven", &"日本語".repeat(9), &"x".repeat(41)] {
            assert_eq!(rows(line, 20).join("\n").replace("\n↳ ", ""), line);
        }
        assert_eq!(rows("one two three four five", 20), ["one two three four ", "↳ five"]);
    }

    #[test]
    fn rows_are_measured_in_the_columns_that_a_client_may_draw() {
        for line in ["日".repeat(11), "لا".repeat(11), "e\u{301}".repeat(11)] {
            assert_eq!(rows(&line, 20).len(), 2, "{line}");
        }
    }
}
