//! The rows that a statement would change or delete.

use sqlparser::ast::{FromTable, ObjectType, Statement, TableFactor, TableWithJoins};
use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::{Token, TokenWithSpan};

use super::tokens::span_of;

/// What follows `FROM` in a query for them. `None` where a join or a limit would make that query wrong.
pub fn touched_by(statement: &Statement, text: &str, tokens: &[TokenWithSpan]) -> Option<String> {
    let (table, has_condition) = match statement {
        Statement::Update(update) if update.from.is_none() && update.limit.is_none() => {
            (plain_table(&update.table)?, update.selection.is_some())
        }
        Statement::Delete(delete)
            if delete.tables.is_empty() && delete.using.is_none() && delete.limit.is_none() =>
        {
            let (FromTable::WithFromKeyword(tables) | FromTable::WithoutKeyword(tables)) = &delete.from;
            let [table] = tables.as_slice() else { return None };
            (plain_table(table)?, delete.selection.is_some())
        }
        Statement::Truncate(truncate) => {
            let [table] = truncate.table_names.as_slice() else { return None };
            (table.name.to_string(), false)
        }
        // With `IF EXISTS`, the query could fail where the statement would not.
        Statement::Drop { object_type: ObjectType::Table, if_exists: false, names, .. }
            if names.len() == 1 =>
        {
            (names[0].to_string(), false)
        }
        _ => return None,
    };
    if !has_condition {
        return Some(table);
    }
    // As it was written, since the parser does not print every expression back faithfully.
    let condition = &tokens[outermost(tokens, Keyword::WHERE)?..];
    let end = outermost(condition, Keyword::RETURNING).unwrap_or(condition.len());
    Some(format!("{table} {}", &text[span_of(text, &condition[..end])]))
}

fn plain_table(table: &TableWithJoins) -> Option<String> {
    let is_plain = table.joins.is_empty() && matches!(table.relation, TableFactor::Table { args: None, .. });
    is_plain.then(|| table.relation.to_string())
}

/// Where a keyword first stands outside all brackets.
fn outermost(tokens: &[TokenWithSpan], keyword: Keyword) -> Option<usize> {
    let mut depth = 0_i32;
    tokens.iter().position(|token| {
        match &token.token {
            Token::LParen => depth += 1,
            Token::RParen => depth -= 1,
            Token::Word(word) => return depth == 0 && word.keyword == keyword,
            _ => {}
        }
        false
    })
}

#[cfg(test)]
mod tests {
    use super::super::{Options, read};

    #[test]
    fn the_query_for_a_statements_rows_has_its_table_and_its_own_condition() {
        for (statement, rows) in [
            ("UPDATE invoices SET paid = 1", Some("invoices")),
            (
                "update a.b x set n = (select 1 from c where d) where x.n = - -1",
                Some("a.b x where x.n = - -1"),
            ),
            ("DELETE FROM \"é t\"\nWHERE note = 'where' RETURNING id", Some("\"é t\" WHERE note = 'where'")),
            ("DELETE FROM t -- WHERE id = 1", Some("t")),
            ("TRUNCATE t", Some("t")),
            ("DROP TABLE t", Some("t")),
            ("DROP TABLE IF EXISTS t", None),
            ("DELETE FROM t USING u WHERE t.id = u.id", None),
            ("UPDATE t SET n = 1 FROM u WHERE t.id = u.id", None),
            ("DELETE FROM t WHERE n = 1 LIMIT 5", None),
            ("UPDATE t SET n = 1 LIMIT 5", None),
            ("UPDATE t JOIN u ON t.id = u.id SET n = 1", None),
            ("DELETE u FROM t", None),
            ("DROP TABLE t, u", None),
            ("INSERT INTO t VALUES (1)", None),
        ] {
            assert_eq!(read(statement, &Options::default())[0].rows.as_deref(), rows, "{statement}");
        }
    }
}
