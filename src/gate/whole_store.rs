//! A store as a whole: a trial of it, a backup, and the move to PostgreSQL.

use std::path::{Path, PathBuf};

use super::error::{GateError, Result};
use crate::config::{Config, Database};
use crate::store::Store;

/// The workspace's SQLite file, which must exist.
fn sqlite_file(config: &Config) -> Result<PathBuf> {
    let file = config.sqlite_file();
    if file.exists() {
        Ok(file)
    } else {
        Err(GateError::NotFound(format!("there is no SQLite store at {}", file.display())))
    }
}

/// Says whether the store is there, in this version.
pub async fn try_store(database: &Database) -> Result<bool> {
    Ok(Store::try_out(database).await?)
}

/// Returns how many rows were moved.
pub async fn move_store(config: &Config, target: &Database) -> Result<u64> {
    let source = Store::open(&Database::Sqlite(sqlite_file(config)?), &config.workspace).await?;
    Ok(source.move_to(&Store::open(target, &config.workspace).await?).await?)
}

pub async fn back_up_store(config: &Config, target: &Path) -> Result<()> {
    Ok(Store::back_up(&sqlite_file(config)?, target).await?)
}
