//! What the operator and the program chose: [`settings`] from the environment and, when no SQLite is in
//! the process to keep it, the vtable [`slot`].

mod custom;
pub mod parse;
pub mod settings;
pub mod slot;
