//! Reads SQL into statements and their effects. A statement with no effect only reads.

mod functions;
mod rows;
mod statements;
mod tokens;

use std::collections::VecDeque;
use std::sync::LazyLock;

use parking_lot::Mutex;
use regex::Regex;
use sqlparser::dialect::{self, MsSqlDialect, MySqlDialect, PostgreSqlDialect, SQLiteDialect};

pub use self::statements::BEGINS;
use self::tokens::Tokens;
use super::effect::Step;

const LONGEST_TEXT: usize = 64 << 10;

/// The latest readings, which depend on nothing but the text and the options. A held call is read many times over.
static LATEST: Mutex<VecDeque<(String, Options, Vec<Step>)>> = Mutex::new(VecDeque::new());
const MOST_REMEMBERED: usize = 16;
const LONGEST_REMEMBERED: usize = 4 << 10;

/// SQLite's ways to describe a database, which the parser does not take.
static DESCRIBING_PRAGMA: LazyLock<Option<Regex>> = LazyLock::new(|| {
    let of_a_table = r#"(table_x?info|index_list|index_x?info|foreign_key_list) *\( *(\w+|'\w+'|"\w+") *\)"#;
    let of_all = "table_list|database_list|foreign_keys|user_version|schema_version|page_count|page_size|\
                  encoding|journal_mode";
    regex::RegexBuilder::new(&format!(r"^(\s*pragma +(main\.)?({of_a_table}|{of_all}) *(;|\s*$))+\s*$"))
        .case_insensitive(true)
        .build()
        .ok()
});

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Dialect {
    Postgres,
    MySql,
    Sqlite,
    SqlServer,
}

/// What a rule says of the SQL that it passes.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Options {
    /// With none, the text must only read in each of them.
    pub dialect: Option<Dialect>,
    /// Further functions that do no harm, in lower case.
    pub functions: Vec<String>,
}

impl Dialect {
    pub const NAMES: [(&str, Self); 7] = [
        ("postgres", Self::Postgres),
        ("postgresql", Self::Postgres),
        ("mysql", Self::MySql),
        ("mariadb", Self::MySql),
        ("sqlite", Self::Sqlite),
        ("sqlserver", Self::SqlServer),
        ("mssql", Self::SqlServer),
    ];
    const ALL: [Self; 4] = [Self::Postgres, Self::MySql, Self::Sqlite, Self::SqlServer];

    fn grammar(self) -> &'static dyn dialect::Dialect {
        match self {
            Self::Postgres => &PostgreSqlDialect {},
            Self::MySql => &MySqlDialect {},
            Self::Sqlite => &SQLiteDialect {},
            Self::SqlServer => &MsSqlDialect {},
        }
    }
}

pub fn read(text: &str, options: &Options) -> Vec<Step> {
    if let Some((.., steps)) = LATEST.lock().iter().find(|(known, with, _)| known == text && with == options)
    {
        return steps.clone();
    }
    let steps = read_in_each_dialect(text, options).unwrap_or_else(|why| vec![Step::unread(why)]);
    if text.len() <= LONGEST_REMEMBERED {
        let mut latest = LATEST.lock();
        latest.truncate(MOST_REMEMBERED - 1);
        latest.push_front((text.to_owned(), options.clone(), steps.clone()));
    }
    steps
}

fn read_in_each_dialect(text: &str, options: &Options) -> Result<Vec<Step>, &'static str> {
    if text.len() > LONGEST_TEXT {
        return Err("is too long to read");
    }
    tokens::check_text(text, options.dialect)?;
    let is_pragma = text.trim_start().get(..6).is_some_and(|start| start.eq_ignore_ascii_case("pragma"));
    if is_pragma && DESCRIBING_PRAGMA.as_ref().is_some_and(|pragma| pragma.is_match(text)) {
        return Ok(vec![Step { text: text.trim().into(), ..Step::default() }]);
    }
    let dialects =
        Dialect::ALL.into_iter().filter(|dialect| options.dialect.is_none_or(|named| named == *dialect));
    let lexed = dialects.map(|dialect| Tokens::of(text, dialect)).collect::<Result<Vec<_>, _>>()?;
    let (mut harmless, mut vouched, mut failure) = (None, Vec::new(), None);
    for tokens in &lexed {
        match statements::read(tokens, &options.functions) {
            Ok(steps) if steps.iter().any(|step| !step.effects.is_empty()) => return Ok(steps),
            Ok(steps) => {
                vouched.extend(tokens.landmarks());
                harmless.get_or_insert(steps);
            }
            Err(why) => drop(failure.get_or_insert(why)),
        }
    }
    let steps = harmless.ok_or(failure.unwrap_or(statements::UNPARSED))?;
    // A database may run what its parser here could not read. So whatever could act in any dialect must
    // be something that a parser has seen, in the same place, and found harmless.
    vouched.sort_unstable();
    for tokens in &lexed {
        tokens.check(options.dialect.is_some())?;
        if tokens.landmarks().iter().any(|landmark| vouched.binary_search(landmark).is_err()) {
            return Err(tokens::AMBIGUOUS);
        }
    }
    Ok(steps)
}
