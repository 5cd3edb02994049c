//! Warns of each check that is left on input dims, with the flag that would settle it at compile time.

use dynopt_dialects::{Diagnostic, Function, Kind, Result, Scope, walk};
use dynopt_shapes::{Claim, Expr, Facts, is_dim_name};

use crate::dims::{InputAxis, input_axes};

pub(crate) fn suggest_fixes(function: Function<'_>) -> Result<Vec<Diagnostic>> {
    let entry = Scope::at_entry(function)?;
    let mut at_end = entry.clone();
    function.body().ops().into_iter().try_for_each(|op| at_end.advance(op))?;
    let adviser = Adviser { axes: input_axes(function), entry, at_end: at_end.facts };
    let mut warnings = Vec::new();
    walk(function, &mut |op, scope| {
        if op.name() == "dyn.assert"
            && let Kind::Assert { claim, message } = Kind::of(op)?
            && claim.dims().iter().all(|dim| adviser.entry.is_bound(dim))
        {
            let flags = adviser.dim_flags(&claim, scope).unwrap_or_else(|| adviser.assume_flag(&claim));
            let warning = Diagnostic::warning(format!("{claim} is checked at run time: {message}"));
            warnings.push(warning.at(op.location()).with_note(format!("to settle it now, add {flags}")));
        }
        Ok(())
    })?;
    Ok(warnings)
}

struct Adviser {
    axes: Vec<InputAxis>,
    entry: Scope,
    /// What holds in every run that succeeds. Advice must not contradict it.
    at_end: Facts,
}

impl Adviser {
    fn dim_flags(&self, claim: &Claim, scope: &Scope) -> Option<String> {
        let mut at_end = self.at_end.clone();
        let mut flags = Vec::new();
        for (dim, constraint) in scope.facts.suggest(claim)? {
            let allowed = constraint.claim_on(&Expr::dim(&dim));
            if !self.entry.is_bound(&dim) || at_end.holds(&allowed.negated()) {
                return None;
            }
            at_end.declare(&dim, &constraint).ok()?;
            flags.push(format!("--dim '{}={constraint}'", self.spelling(&dim)));
        }
        (!flags.is_empty()).then(|| flags.join(" "))
    }

    fn assume_flag(&self, claim: &Claim) -> String {
        format!("--assume '{}'", claim.substitute(&|dim| Some(Expr::dim(&self.spelling(dim)))))
    }

    /// An input axis of just this size, if one has a name that is safe in a shell; else the dim's own name.
    fn spelling(&self, dim: &str) -> String {
        let axis = self.axes.iter().find(|axis| axis.size.as_dim() == Some(dim) && is_dim_name(&axis.input));
        axis.map_or_else(|| dim.to_owned(), InputAxis::to_string)
    }
}
