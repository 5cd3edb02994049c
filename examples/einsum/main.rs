//! A compiler for a small einsum language, with dynopt as its back end.
//!
//!     cargo run --release --example einsum -- examples/einsum/bilinear.ein bilinear.dynx
//!
//! `syntax.rs` describes the language, and `lower.rs` turns it into calls of dynopt's builder.

mod lower;
mod syntax;
#[cfg(test)]
mod tests;

use std::error::Error;
use std::process::ExitCode;

use dynopt::{Artifact, Compiler};

fn main() -> ExitCode {
    let [program, artifact] = &std::env::args_os().skip(1).collect::<Vec<_>>()[..] else {
        eprintln!("usage: einsum PROGRAM OUT.dynx");
        return ExitCode::from(2);
    };
    let compile_file = || -> Result<(), Box<dyn Error>> {
        let text = std::fs::read_to_string(program).map_err(|error| format!("{}: {error}", program.display()))?;
        Ok(compile(&text, &Compiler::default())?.save(artifact)?)
    };
    match compile_file() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{error}");
            ExitCode::FAILURE
        }
    }
}

fn compile(text: &str, compiler: &Compiler) -> Result<Artifact, Box<dyn Error>> {
    Ok(compiler.compile(&lower::lower(&syntax::parse(text)?)?)?)
}
