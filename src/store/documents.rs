//! Small records that are looked up by kind and id.

use std::rc::Rc;

use jiff::Timestamp;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::sql::{Param, Row, params, to_stored};
use super::{StoreError, Tx};

pub trait Document: Serialize + DeserializeOwned {
    /// Stored with each, so it must never change.
    const KIND: &'static str;

    fn id(&self) -> String;

    /// From then on it reads as absent.
    fn expires_at(&self) -> Option<Timestamp> {
        None
    }
}

/// Makes a [`Document`] of each struct, which has an `expires_at` and its id in the named field.
macro_rules! expiring_document {
    ($($document:ty: $kind:literal by $key:ident),*) => {$(
        impl $crate::store::Document for $document {
            const KIND: &'static str = $kind;

            fn id(&self) -> String {
                self.$key.to_string()
            }

            fn expires_at(&self) -> Option<jiff::Timestamp> {
                Some(self.expires_at)
            }
        }
    )*};
}
pub(crate) use expiring_document;

/// Each id, with its document if that can be read.
pub type ById<D> = Vec<(String, Option<D>)>;

impl Tx<'_> {
    /// The rows of the documents that meet `test`, expired or not.
    fn document_rows(&mut self, test: &str, values: &[&str]) -> Result<Rc<[Row]>, StoreError> {
        let question = format!("{test}\n{}", values.join("\n"));
        if let Some(rows) = self.known_documents.get(&question) {
            return Ok(rows.clone());
        }
        let sql = format!(
            "SELECT body, id, kind, expires_at FROM documents WHERE workspace = ?1 AND {test} ORDER BY id"
        );
        let rows = Rc::from(self.query(&sql, &values.iter().copied().map(Param::from).collect::<Vec<_>>())?);
        Ok(self.known_documents.entry(question).or_insert(rows).clone())
    }

    fn is_live(&self, row: &Row) -> bool {
        row.optional_int(3).is_none_or(|expiry| expiry > self.now.as_millisecond())
    }

    fn by_id<D: Document>(&self, rows: &[Row]) -> ById<D> {
        let own = rows.iter().filter(|row| row.text(2) == D::KIND && self.is_live(row));
        own.map(|row| (row.text(1).to_owned(), row.json(0).ok())).collect()
    }

    fn note_changed_documents(&mut self) {
        self.change.documents = true;
        self.known_documents.clear();
    }

    pub fn document<D: Document>(&mut self, id: &str) -> Result<Option<D>, StoreError> {
        let rows = self.document_rows("kind = ?2 AND id = ?3", &[D::KIND, id])?;
        rows.iter().find(|row| self.is_live(row)).map(|row| row.json(0)).transpose()
    }

    /// For a document that is about to be replaced or removed, so that a damaged one stops nothing.
    pub fn document_if_readable<D: Document>(&mut self, id: &str) -> Result<Option<D>, StoreError> {
        match self.document(id) {
            Err(StoreError::Damaged(_)) => Ok(None),
            found => found,
        }
    }

    /// Leaves out any that cannot be read, so that one bad row hides no others.
    pub fn documents<D: Document>(&mut self) -> Result<Vec<D>, StoreError> {
        Ok(self.documents_by_id()?.into_iter().filter_map(|(_, document)| document).collect())
    }

    pub fn documents_by_id<D: Document>(&mut self) -> Result<ById<D>, StoreError> {
        let rows = self.document_rows("kind = ?2", &[D::KIND])?;
        Ok(self.by_id(&rows))
    }

    /// As [`Tx::documents_by_id`], for two kinds in one round trip.
    pub fn documents_of_two_kinds<A: Document, B: Document>(
        &mut self,
    ) -> Result<(ById<A>, ById<B>), StoreError> {
        let rows = self.document_rows("kind IN (?2, ?3)", &[A::KIND, B::KIND])?;
        Ok((self.by_id(&rows), self.by_id(&rows)))
    }

    pub fn put<D: Document>(&mut self, document: &D) -> Result<(), StoreError> {
        self.note_changed_documents();
        self.send(
            "INSERT INTO documents (workspace, kind, id, expires_at, body) VALUES (?1, ?2, ?3, ?4, ?5)
             ON CONFLICT (workspace, kind, id)
             DO UPDATE SET expires_at = excluded.expires_at, body = excluded.body",
            params![D::KIND, &document.id(), document.expires_at(), &to_stored(document)?],
        )
    }

    /// Removes a document, and returns it if it can be read.
    pub fn take<D: Document>(&mut self, id: &str) -> Result<Option<D>, StoreError> {
        let document = self.document_if_readable(id)?;
        let sql = "DELETE FROM documents WHERE workspace = ?1 AND kind = ?2 AND id = ?3";
        if self.execute(sql, params![D::KIND, id])? > 0 {
            self.note_changed_documents();
        }
        Ok(document)
    }

    pub fn has_expired_documents(&mut self) -> Result<bool, StoreError> {
        Ok(self
            .first(
                "SELECT id FROM documents WHERE workspace = ?1 AND expires_at <= ?2 LIMIT 1",
                params![self.now],
            )?
            .is_some())
    }

    pub fn drop_expired_documents(&mut self) -> Result<(), StoreError> {
        self.send("DELETE FROM documents WHERE workspace = ?1 AND expires_at <= ?2", params![self.now])
    }
}
