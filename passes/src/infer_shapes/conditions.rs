//! Turns what an op needs into run-time checks that read well.

use dynopt_dialects::{Builder, Result};
use dynopt_shapes::{Claim, Expr, Facts, Truth};

/// Makes a claim hold from here on, by proof or by a `dyn.assert`.
pub(super) fn require(builder: &mut Builder<'_>, claim: &Claim, why: &str) -> Result<()> {
    builder.assert(&canonical_claim(claim, builder.facts()), why)
}

pub(super) fn require_divisors(builder: &mut Builder<'_>, sizes: &[Expr]) -> Result<()> {
    for size in sizes {
        let divisors: Vec<_> = size.divisors().filter(|divisor| divisor.as_int().is_none_or(|n| n == 0)).collect();
        // Innermost first, so that no check itself divides by zero.
        for divisor in divisors.into_iter().rev() {
            require(builder, &divisor.differs(0), &format!("the size {size} must not divide by zero"))?;
        }
    }
    Ok(())
}

/// An equivalent claim with canonical sizes and no part that is already decided. A decided claim stays as it is
/// written, for the messages that quote it.
pub(super) fn canonical_claim(claim: &Claim, facts: &Facts) -> Claim {
    if facts.prove(claim) != Truth::Unknown {
        return claim.clone();
    }
    let open_parts = |parts: &[Claim], neutral: Truth, join: fn(Vec<Claim>) -> Claim| {
        let open = parts.iter().filter(|part| facts.prove(part) != neutral);
        match open.map(|part| canonical_claim(part, facts)).collect::<Vec<_>>().as_slice() {
            [] => claim.clone(),
            [only] => only.clone(),
            several => join(several.to_vec()),
        }
    };
    match claim {
        Claim::Bool(_) => claim.clone(),
        Claim::Compare(comparison, left, right) => {
            Claim::Compare(*comparison, facts.simplify(left), facts.simplify(right))
        }
        Claim::And(parts) => open_parts(parts, Truth::True, Claim::And),
        Claim::Or(parts) => open_parts(parts, Truth::False, Claim::Or),
        Claim::Not(inner) => canonical_claim(&inner.negated(), facts),
    }
}
