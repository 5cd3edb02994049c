//! The order of passes: checked for a list of them, and chosen for users' passes in a compile.

use dynopt_dialects::ir::UpstreamPass;
use dynopt_dialects::{Diagnostic, Result};

use super::{Pass, Settings, Step, UserPass};

/// Checks the names of users' passes, and those in their constraints.
pub fn check_names(users: &[UserPass], table: &[&'static Pass]) -> Result<()> {
    let is_built_in = |name: &str| table.iter().any(|pass| pass.name == name) || UpstreamPass::exists(name);
    for (position, pass) in users.iter().enumerate() {
        let name = &pass.name;
        let is_allowed = |letter: char| letter.is_ascii_lowercase() || letter.is_ascii_digit() || letter == '-';
        if name.len() < 2 || name.starts_with('-') || !name.chars().all(is_allowed) {
            return Err(Diagnostic::error(format!("`{name}` cannot name a pass: use lower-case words and dashes")));
        }
        if is_built_in(name) || name == Step::REPEAT || users[..position].iter().any(|other| &other.name == name) {
            return Err(Diagnostic::error(format!("there is already a pass called {name}")));
        }
        let is_known = |other: &str| is_built_in(other) || users.iter().any(|user| user.name == other);
        if let Some(other) = pass.after.iter().chain(&pass.before).find(|other| !is_known(other)) {
            return Err(Diagnostic::error(format!("{name} is ordered against `{other}`, but there is no such pass")));
        }
    }
    Ok(())
}

/// The passes of a compile, with each of the users' that is not `listed` as early as its constraints allow.
/// None goes before the `fixed` first ones, which bring any program into one form.
pub fn schedule(ours: &[&'static Pass], fixed: usize, users: &[UserPass], listed: &[Step]) -> Result<Vec<Step>> {
    let is_listed = |pass: &UserPass| Step::flatten(listed).iter().any(|step| step.name() == pass.name);
    let mut waiting: Vec<_> = users.iter().filter(|pass| !pass.is_on_request && !is_listed(pass)).collect();
    let mut steps = Vec::new();
    for placed in 0..=ours.len() {
        let is_ready = |pass: &UserPass, waiting: &[&UserPass]| {
            !ours[placed..].iter().any(|later| pass.after.iter().any(|name| name == later.name))
                && !waiting.iter().any(|other| pass.after.contains(&other.name) || other.before.contains(&pass.name))
        };
        while let Some(ready) = waiting.iter().position(|pass| placed >= fixed && is_ready(pass, &waiting)) {
            steps.push(Step::User(waiting.remove(ready).clone(), Settings::new()));
        }
        steps.extend(ours.get(placed).map(|&pass| Step::Ours(pass, Settings::new())));
    }
    if !waiting.is_empty() {
        let names: Vec<_> = waiting.iter().map(|pass| pass.name.as_str()).collect();
        return Err(Diagnostic::error(format!("the order of {} is a cycle", names.join(", "))));
    }
    Ok(steps)
}

/// Checks users' constraints, and that no pass on `dyn` ops follows `lowering`, which leaves none.
pub fn check_order(steps: &[Step], lowering: &Pass) -> Result<()> {
    let is_lowering = |pass: &Pass| pass.name == lowering.name || pass.builds_on().any(|it| it.name == lowering.name);
    let passes = Step::flatten(steps);
    let mut run: Vec<&str> = Vec::new();
    for step in &passes {
        let takes_dyn = match step {
            Step::Ours(pass, _) => !is_lowering(pass),
            Step::User(..) => true,
            Step::Upstream(_) | Step::Repeat { .. } => false,
        };
        if takes_dyn && run.contains(&lowering.name) {
            return Err(misordered(step.name(), "before", lowering.name).with_note("lowering leaves no dyn ops"));
        }
        if let Step::Ours(pass, _) = step {
            run.extend(pass.builds_on().map(|needed| needed.name));
        }
        run.push(step.name());
    }
    let first = |name: &str| run.iter().position(|&each| each == name);
    for step in passes {
        let Step::User(pass, _) = step else { continue };
        let own = first(&pass.name);
        if let Some(other) = pass.after.iter().find(|other| first(other) >= own) {
            return Err(misordered(&pass.name, "after", other));
        }
        if let Some(other) = pass.before.iter().find(|other| first(other).is_some() && first(other) <= own) {
            return Err(misordered(&pass.name, "before", other));
        }
    }
    Ok(())
}

fn misordered(pass: &str, side: &str, other: &str) -> Diagnostic {
    Diagnostic::error(format!("the passes are out of order: {pass} must run {side} {other}"))
}
