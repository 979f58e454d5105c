//! Names the rule that a write has broken, as the other stores do where they have such a rule.

use super::Postgres;
use super::call::Call;
use super::faults::Complaint;
use crate::error::Result;
use crate::model::{Relation, find_relation};

/// The table as the net knows it, the kind of rule, and its columns. A partition stands for its whole table.
const RULE: &str = "
SELECT CASE WHEN pg_table_is_visible(root.oid) THEN '' ELSE space.nspname || '.' END || root.relname, contype,
  to_json(ARRAY(SELECT attname FROM unnest(coalesce(conkey, (indkey::int2[])[:indnkeyatts - 1])) AS key (number), LATERAL
    (SELECT (SELECT attname FROM pg_attribute WHERE attrelid = own.oid AND attnum = number)) AS named (attname))),
  indpred IS NULL
FROM pg_class own JOIN pg_class root ON root.oid = coalesce(pg_partition_root(own.oid), own.oid)
JOIN pg_namespace space ON space.oid = root.relnamespace
LEFT JOIN pg_constraint ON conrelid = own.oid AND conname = $3
LEFT JOIN pg_index ON indrelid = own.oid AND indexrelid = (SELECT oid FROM pg_class WHERE relname = $3 AND relnamespace = own.relnamespace)
WHERE own.relname = $2 AND own.relnamespace = (SELECT oid FROM pg_namespace WHERE nspname = $1)";

impl Postgres {
    /// With the table that has the rule.
    pub(super) fn broken_rule(&self, complaint: &Complaint) -> Result<(String, Option<&Relation>)> {
        let Complaint { schema, table, constraint, column, message, .. } = complaint;
        if complaint.is_raised || (constraint.is_empty() && column.is_empty()) {
            return Ok((message.clone(), None));
        }
        let rule = self.row(Call::new(RULE).with(&**schema).with(&**table).with(&**constraint))?;
        let Some(table) = find_relation(&self.model.relations, &rule.text(0)).map(|rel| &self.model.relations[rel])
        else {
            return Ok((if constraint.is_empty() { message } else { constraint }.clone(), None));
        };
        let names: Vec<Option<String>> = serde_json::from_value(rule.json(2)).unwrap_or_default();
        let columns: Option<Vec<usize>> = names.iter().map(|name| table.column_named(name.as_ref()?)).collect();
        let name = match (&*complaint.code, columns) {
            ("23502", _) => table.column_named(column).map(|column| table.rule_name("NOT NULL", &[column])),
            ("23505", Some(columns)) if rule.flag(3) => Some(table.rule_name("UNIQUE", &columns)),
            ("23503" | "23001", Some(columns)) => {
                let key = table.foreign_keys.iter().find(|key| key.columns == columns);
                let parent = key
                    .and_then(|key| key.target(&self.model.relations))
                    .map(|(rel, columns)| self.model.relations[rel].describe(&columns));
                parent.map(|parent| format!("FOREIGN KEY {} REFERENCES {parent}", table.describe(&columns)))
            }
            _ => None,
        };
        Ok((name.unwrap_or_else(|| constraint.clone()), Some(table)))
    }
}
