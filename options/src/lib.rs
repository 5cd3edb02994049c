//! The options of a compile. `table.rs` declares each one once.
//!
//! The Rust methods, the command's flags, the C and Python options, reproducers, the cache key and `docs/options.md`
//! all come from that table.

#![forbid(unsafe_code)]

mod caller;
mod choices;
mod declaration;
mod macros;
mod table;
mod value;

pub use caller::Caller;
pub use declaration::{Allowed, Declaration, Stage};
pub use table::{Choices, TABLE};
pub use value::Kind;

/// The table as JSON, for the Python package and the docs.
pub fn table_as_json() -> String {
    #[derive(serde::Serialize)]
    struct Row {
        #[serde(flatten)]
        option: &'static Declaration,
        help: String,
        keyword: &'static str,
        /// How the command, Python and Rust give it the example value.
        examples: [String; 3],
    }
    let row = |option: &'static Declaration| Row {
        option,
        help: option.help(),
        keyword: option.keyword(),
        examples: [Caller::Command, Caller::Python, Caller::Rust]
            .map(|caller| caller.spell(option, &[option.example_value().to_owned()])),
    };
    serde_json::to_string(&Vec::from_iter(TABLE.iter().map(row))).expect("the table is plain data")
}
