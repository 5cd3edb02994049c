//! State that grows, several entries, and sessions.

use dynopt::builder::{Builder, Fold, Limits};
use dynopt::{DType, ErrorCode, Source};

use crate::{floats, runner};

/// Appends its input to `seen`, or else sums that.
fn entry(appends: bool) -> Source {
    let source = Builder::build(|builder| {
        let (batch, past) = (builder.dim("batch", Limits::default())?, builder.dim("past", Limits::default().max(3))?);
        let seen = builder.blank_state("seen", DType::F32, &[batch.clone(), past])?;
        if appends {
            let new = builder.input("new", DType::F32, &[batch, 1.into()])?;
            let joined = builder.concat(&[seen, new], 1)?;
            return builder.update(seen, joined);
        }
        let sums = builder.reduce(Fold::Sum, seen, &[1])?;
        builder.output("sums", sums)
    });
    source.unwrap()
}

#[test]
fn entries_share_state_and_sessions_do_not() {
    let add = runner(&Source::entries([("add", entry(true)), ("sum", entry(false))]).with_notes("hello"));
    assert_eq!(add.program().entries().collect::<Vec<_>>(), ["add", "sum"]);
    assert_eq!(add.program().notes(), Some("hello"));
    let (sum, other) = (add.entry("sum").unwrap(), add.new_session().unwrap());
    for step in [1.0, 2.0, 3.0] {
        add.run(&[floats(&[2, 1], &[step, 10.0 * step])]).unwrap();
        other.run(&[floats(&[1, 1], &[-step])]).unwrap();
    }
    let refused = add.run(&[floats(&[2, 1], &[0.0; 2])]).unwrap_err();
    assert_eq!(refused.to_string(), "state seen[1] would become 4, but its max is 3");
    let none: &[dynopt::Tensor] = &[];
    assert_eq!(sum.run(none).unwrap(), [floats(&[2], &[6.0, 60.0])]);
    let seen = sum.with_session(|session| session.state("seen")).unwrap();
    assert_eq!(seen, Some(floats(&[2, 3], &[1.0, 2.0, 3.0, 10.0, 20.0, 30.0])));
    let other_sum = other.with_session(|session| session.select_entry("sum").and_then(|()| session.run(none)));
    assert_eq!(other_sum.unwrap(), [floats(&[1], &[-6.0])]);
    assert_eq!(add.entry("main").err().map(|error| error.code()), Some(ErrorCode::Misuse));
}
