//! A driver with a pass of its own, as `docs/driver.md` shows it.

use dynopt::ir::{Kind, MapFn, remove_dead_code, rewrite};
use dynopt::{Options, UserPass};

fn main() -> std::process::ExitCode {
    let pass = UserPass::new("drop-abs", "Drop the magnitude of an exponential", |function, context| {
        rewrite(function, &mut |_, op| {
            let is_match = op.kind() == Some(Kind::Map(MapFn::Abs))
                && matches!(op.operand(0).definition(), Some((Kind::Map(MapFn::Exp), _)));
            Ok(is_match.then(|| op.operand(0)))
        })?;
        remove_dead_code(function, context)
    });
    dynopt_cli::main(Options::default().pass(pass.after("simplify").before("fuse")))
}
