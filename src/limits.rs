//! The limits that `docs/operations.md` states. Each lies well above real use.

pub(crate) const NET_FILE_BYTES: u64 = 8 << 20;
pub(crate) const SCHEMA_FILE_BYTES: u64 = 64 << 20;
/// Each is a table, and SQLite takes longer for each table that it already has.
pub(crate) const PLACES: usize = 10_000;
/// Entries of any other section.
pub(crate) const PARTS: usize = 65_000;
pub(crate) const USES: usize = 10_000;
pub(crate) const MODULE_DEPTH: usize = 32;
/// Of the whole net, with the reset of a case counted once for each place.
pub(crate) const RESET_ARCS: usize = 1_000_000;
pub(crate) const FORMULA_DEPTH: u32 = 100;
/// Of a formula with the queries that it uses written out.
pub(crate) const EXPANDED_DEPTH: u32 = 3 * FORMULA_DEPTH;
pub(crate) const FORMULA_TOKENS: usize = 20_000;
/// Variables in one formula, action or transition.
pub(crate) const VARIABLES: usize = 500;
pub(crate) const MULTIPLICITY: u32 = 100_000;
/// Inscriptions on one transition's input side.
pub(crate) const INPUT_ARCS: usize = 2_000;
pub(crate) const FIRST_TOKENS: u64 = 5_000_000;
/// Combinations of external values that a guard is tried on.
pub(crate) const GUARD_CHOICES: u64 = 1_000_000;
/// Steps that the planner may take for one query.
pub(crate) const PLAN_STEPS: usize = 200_000;
pub(crate) const STATEMENT_BYTES: usize = 1 << 20;
/// All the SQL of one net.
pub(crate) const GENERATED_BYTES: usize = 16 << 20;
