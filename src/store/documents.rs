//! Small records that are looked up by kind and id.

use jiff::Timestamp;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::sql::{Row, params, to_stored};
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

const LIVE: &str = "SELECT body, id FROM documents \
    WHERE workspace = ?1 AND kind = ?2 AND (expires_at IS NULL OR expires_at > ?3)";

/// Each id, with its document if that can be read.
pub type ById<D> = Vec<(String, Option<D>)>;

fn by_id<D: Document>(rows: &[Row]) -> ById<D> {
    rows.iter().map(|row| (row.text(1).to_owned(), row.json(0).ok())).collect()
}

impl Tx<'_> {
    pub fn document<D: Document>(&mut self, id: &str) -> Result<Option<D>, StoreError> {
        self.first(&format!("{LIVE} AND id = ?4"), params![D::KIND, self.now, id])?
            .map(|row| row.json(0))
            .transpose()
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
        let rows = self.query(&format!("{LIVE} ORDER BY id"), params![D::KIND, self.now])?;
        Ok(by_id(&rows))
    }

    /// As [`Tx::documents_by_id`], for two kinds in one round trip.
    pub fn documents_of_two_kinds<A: Document, B: Document>(
        &mut self,
    ) -> Result<(ById<A>, ById<B>), StoreError> {
        let sql = "SELECT body, id, kind FROM documents WHERE workspace = ?1 AND kind IN (?2, ?3) \
            AND (expires_at IS NULL OR expires_at > ?4) ORDER BY id";
        let rows = self.query(sql, params![A::KIND, B::KIND, self.now])?;
        let (first, second): (Vec<_>, Vec<_>) = rows.into_iter().partition(|row| row.text(2) == A::KIND);
        Ok((by_id(&first), by_id(&second)))
    }

    pub fn put<D: Document>(&mut self, document: &D) -> Result<(), StoreError> {
        self.change.documents = true;
        self.execute(
            "INSERT INTO documents (workspace, kind, id, expires_at, body) VALUES (?1, ?2, ?3, ?4, ?5)
             ON CONFLICT (workspace, kind, id)
             DO UPDATE SET expires_at = excluded.expires_at, body = excluded.body",
            params![D::KIND, &document.id(), document.expires_at(), &to_stored(document)?],
        )
        .map(drop)
    }

    /// Removes a document, and returns it if it can be read.
    pub fn take<D: Document>(&mut self, id: &str) -> Result<Option<D>, StoreError> {
        let document = self.document_if_readable(id)?;
        self.change.documents |= self.execute(
            "DELETE FROM documents WHERE workspace = ?1 AND kind = ?2 AND id = ?3",
            params![D::KIND, id],
        )? > 0;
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
        self.execute("DELETE FROM documents WHERE workspace = ?1 AND expires_at <= ?2", params![self.now])
            .map(drop)
    }
}
