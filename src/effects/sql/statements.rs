//! What each statement does, as one dialect parses it.

use std::ops::ControlFlow;

use sqlparser::ast::{
    AccessExpr, AlterTableOperation, BinaryOperator, Expr, FromTable, Ident, ObjectName, Query, Select,
    Statement, TableFactor, Visit, Visitor,
};
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Token, TokenWithSpan};

use super::tokens::{TOO_DEEP, Tokens, span_of};
use super::{functions, rows};
use crate::effects::effect::{Deed, Effect, Step};
use crate::formats::text;

const DEEPEST: usize = 40;
const LONGEST_STEP: usize = 2000;
/// Enough for a parser that was compiled without optimisation. Only what is touched takes memory.
const STACK_PER_TOKEN: usize = 64 << 10;
const MOST_EFFECTS: usize = 100;

pub const BEGINS: &str = "begins a transaction";
pub const UNPARSED: &str = "does not parse as SQL";

pub fn read(tokens: &Tokens<'_>, functions: &[String]) -> Result<Vec<Step>, &'static str> {
    if !tokens.is_complete || tokens.code.iter().all(|token| token.token == Token::SemiColon) {
        return Err(UNPARSED);
    }
    let statements = tokens.code.split(|token| token.token == Token::SemiColon).filter(|own| !own.is_empty());
    // The parser's own limit misses some of its recursion, and dropping a tree recurses too.
    let stack = STACK_PER_TOKEN * (tokens.nesting + 8);
    stacker::maybe_grow(stack, 2 * stack, || statements.map(|own| read_one(tokens, own, functions)).collect())
}

fn read_one(tokens: &Tokens<'_>, own: &[TokenWithSpan], functions: &[String]) -> Result<Step, &'static str> {
    let parser = Parser::new(tokens.dialect.grammar()).with_recursion_limit(DEEPEST);
    let mut parser = parser.with_tokens_with_locations(own.to_vec());
    let statement = match parser.parse_statement() {
        Ok(statement) if parser.peek_token_ref().token == Token::EOF => statement,
        Err(ParserError::RecursionLimitExceeded) => return Err(TOO_DEEP),
        _ => return Err(UNPARSED),
    };
    // The parser skips what it does not know in a `SHOW`.
    if matches!(statement, Statement::ShowVariable { .. })
        && own.iter().any(|token| !matches!(token.token, Token::Word(_) | Token::Period))
    {
        return Err(UNPARSED);
    }
    let mut finder = Finder { functions, ..Finder::default() };
    let _ = statement.visit(&mut finder);
    let _ = finder.calls_by_field();
    let span = span_of(tokens.text, own);
    Ok(Step {
        text: text::cut(&tokens.text[span.clone()], LONGEST_STEP).into(),
        start: span.start,
        rows: rows::touched_by(&statement, tokens.text, own),
        effects: finder.effects,
        ..Step::default()
    })
}

#[derive(Default)]
struct Finder<'a> {
    functions: &'a [String],
    effects: Vec<Effect>,
    /// The names under which functions stand as tables, with the columns that are declared for them.
    function_tables: Vec<(String, Vec<String>)>,
    /// Each `table.name`.
    fields: Vec<(String, Ident)>,
}

impl Finder<'_> {
    fn add(&mut self, deed: Deed, what: &'static str, subject: &str) -> ControlFlow<()> {
        self.effects.push(Effect::of(deed, what, subject));
        if self.effects.len() < MOST_EFFECTS { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    }

    /// To PostgreSQL, `f.name` is `name(f)` if the function `f` gives one value and no such column.
    fn calls_by_field(&mut self) -> ControlFlow<()> {
        for (table, field) in std::mem::take(&mut self.fields) {
            let name = field.value.to_lowercase();
            let is_call = |(own, columns): &(String, Vec<String>)| {
                *own == table
                    && name != table
                    && !columns.contains(&name)
                    && !functions::is_usual_column(&name)
            };
            if self.function_tables.iter().any(is_call) {
                self.call(&ObjectName::from(vec![field]))?;
            }
        }
        ControlFlow::Continue(())
    }

    fn note_function_table(&mut self, table: &TableFactor) {
        let last_name =
            |name: &ObjectName| name.0.last().and_then(|part| part.as_ident()).map(|name| name.value.clone());
        let (name, alias) = match table {
            TableFactor::Table { name, alias, args: Some(_), .. }
            | TableFactor::Function { name, alias, .. } => (last_name(name), alias),
            TableFactor::UNNEST { alias, .. } => (Some("unnest".into()), alias),
            _ => return,
        };
        let columns =
            alias.iter().flat_map(|alias| &alias.columns).map(|column| column.name.value.to_lowercase());
        let name = alias.as_ref().map(|alias| alias.name.value.clone()).or(name).unwrap_or_default();
        self.function_tables.push((name.to_lowercase(), columns.collect()));
    }

    fn call(&mut self, name: &ObjectName) -> ControlFlow<()> {
        if functions::is_harmless(name, self.functions) {
            return ControlFlow::Continue(());
        }
        self.add(Deed::Unknown, "calls a function that is not known to be harmless", &name.to_string())
    }
}

fn table_name(table: &TableFactor) -> String {
    if let TableFactor::Table { name, .. } = table { name.to_string() } else { String::new() }
}

fn listed(names: impl Iterator<Item = String>) -> String {
    names.collect::<Vec<_>>().join(", ")
}

impl Visitor for Finder<'_> {
    type Break = ();

    fn pre_visit_statement(&mut self, statement: &Statement) -> ControlFlow<()> {
        use Statement as S;
        let (deed, what, subject) = match statement {
            // What these hold is visited in its turn.
            S::Query(_) | S::Explain { .. } | S::ExplainTable { .. } => return ControlFlow::Continue(()),
            S::ShowTables { .. } | S::ShowColumns { .. } | S::ShowCreate { .. } | S::ShowViews { .. } => {
                return ControlFlow::Continue(());
            }
            S::ShowDatabases { .. }
            | S::ShowSchemas { .. }
            | S::ShowStatus { .. }
            | S::ShowProcessList { .. } => {
                return ControlFlow::Continue(());
            }
            S::ShowVariable { .. } | S::ShowVariables { .. } => return ControlFlow::Continue(()),
            S::Insert(insert) if insert.replace_into || insert.or.is_some() || insert.on.is_some() => {
                (Deed::ChangesData, "adds or overwrites rows of a table", insert.table.to_string())
            }
            S::Insert(insert) => (Deed::ChangesData, "adds rows to a table", insert.table.to_string()),
            S::Update(update) if update.selection.is_none() => {
                (Deed::Destroys, "changes every row of a table", table_name(&update.table.relation))
            }
            S::Update(update) => {
                (Deed::ChangesData, "changes rows of a table", table_name(&update.table.relation))
            }
            S::Merge(merge) => {
                (Deed::Destroys, "changes or deletes rows of a table", table_name(&merge.table))
            }
            S::Delete(delete) => {
                let (FromTable::WithFromKeyword(tables) | FromTable::WithoutKeyword(tables)) = &delete.from;
                let what = if delete.selection.is_some() {
                    "deletes rows of a table"
                } else {
                    "deletes every row of a table"
                };
                (Deed::Destroys, what, listed(tables.iter().map(|table| table_name(&table.relation))))
            }
            S::Truncate(truncate) => {
                let names = truncate.table_names.iter().map(|table| table.name.to_string());
                (Deed::Destroys, "deletes every row of a table", listed(names))
            }
            S::Drop { object_type, names, cascade, .. } => {
                let (kind, names) =
                    (object_type.to_string().to_lowercase(), listed(names.iter().map(ToString::to_string)));
                let more = if *cascade { " and all that depends on it" } else { "" };
                (Deed::Destroys, "drops an object", format!("the {kind} {names}{more}"))
            }
            S::CreateTable(create) if !create.or_replace => {
                (Deed::ChangesData, "creates a table", create.name.to_string())
            }
            S::AlterTable(alter) => {
                let only_adds = alter
                    .operations
                    .iter()
                    .all(|change| matches!(change, AlterTableOperation::AddColumn { .. }));
                (
                    if only_adds { Deed::ChangesData } else { Deed::Destroys },
                    "alters a table",
                    format!("{}: {}", alter.name, listed(alter.operations.iter().map(ToString::to_string))),
                )
            }
            S::Grant(_)
            | S::Revoke(_)
            | S::CreateRole(_)
            | S::AlterRole { .. }
            | S::CreateUser(_)
            | S::AlterUser(_) => (Deed::Privileged, "changes who may do what", String::new()),
            S::StartTransaction { .. } => (Deed::Unknown, BEGINS, String::new()),
            S::Commit { .. } => (Deed::Unknown, "commits the open transaction", String::new()),
            S::Rollback { .. } => (Deed::Unknown, "rolls the open transaction back", String::new()),
            _ => (Deed::Unknown, "has a statement that does more than read", String::new()),
        };
        self.add(deed, what, &subject)
    }

    fn pre_visit_query(&mut self, query: &Query) -> ControlFlow<()> {
        if !query.locks.is_empty() {
            self.add(Deed::ChangesData, "locks rows", "")?;
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_select(&mut self, select: &Select) -> ControlFlow<()> {
        if select.into.is_some() {
            self.add(Deed::ChangesData, "stores its result", "")?;
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, table: &TableFactor) -> ControlFlow<()> {
        let is_no_lock =
            |hint: &Expr| matches!(hint, Expr::Identifier(name) if name.value.eq_ignore_ascii_case("nolock"));
        self.note_function_table(table);
        match table {
            TableFactor::Table { with_hints, .. } if !with_hints.iter().all(is_no_lock) => {
                self.add(Deed::ChangesData, "may lock rows", "")
            }
            TableFactor::Table { name, args: Some(_), .. } | TableFactor::Function { name, .. } => {
                self.call(name)
            }
            // SQLite's pragmas also stand as tables.
            TableFactor::Table { name, .. } if name.to_string().to_lowercase().contains("pragma_") => {
                self.call(name)
            }
            _ => ControlFlow::Continue(()),
        }
    }

    fn pre_visit_expr(&mut self, expression: &Expr) -> ControlFlow<()> {
        match expression {
            Expr::Function(function) => self.call(&function.name),
            Expr::CompoundIdentifier(names) => {
                let pairs = names.windows(2).map(|pair| (pair[0].value.to_lowercase(), pair[1].clone()));
                self.fields.extend(pairs);
                ControlFlow::Continue(())
            }
            // To PostgreSQL, `(value).name` may be `name(value)`.
            Expr::CompoundFieldAccess { root, access_chain } => {
                let mut table = if let Expr::Identifier(name) = &**root { Some(name) } else { None };
                for access in access_chain {
                    table = match (access, table) {
                        (AccessExpr::Dot(Expr::Identifier(field)), Some(table)) => {
                            self.fields.push((table.value.to_lowercase(), field.clone()));
                            Some(field)
                        }
                        (AccessExpr::Dot(field), _) => {
                            self.add(
                                Deed::Unknown,
                                "has a field that could be a function",
                                &field.to_string(),
                            )?;
                            None
                        }
                        _ => None,
                    };
                }
                ControlFlow::Continue(())
            }
            Expr::BinaryOp { op: BinaryOperator::Assignment, .. } => {
                self.add(Deed::ChangesData, "sets a variable", "")
            }
            Expr::BinaryOp { op: BinaryOperator::PGCustomBinaryOperator(_), .. } => {
                self.add(Deed::Unknown, "uses an operator that is not known to be harmless", "")
            }
            _ => ControlFlow::Continue(()),
        }
    }
}
