//! What a request asks of the pass manager, checked before anything is read.

use std::collections::BTreeMap;

use dynopt_dialects::ir::UpstreamPass;
use dynopt_dialects::{Diagnostic, Fault, Result};
use dynopt_passes::manager::{Settings, Step, check_order, parse_pipeline, parse_settings};

use super::request::Request;
use crate::options::Options;
use crate::pipeline;

pub(super) struct Passes {
    pub listed: Vec<Step>,
    /// From a verified module to kernels and their memory plan.
    pub optimise: Vec<Step>,
    pub settings: BTreeMap<String, Settings>,
}

/// Our passes, then the user's.
pub fn known_passes(options: &Options) -> Vec<Step> {
    let ours = pipeline::pass_table().into_iter().map(|pass| Step::Ours(pass, Settings::new()));
    ours.chain(options.passes.iter().map(|pass| Step::User(pass.clone(), Settings::new()))).collect()
}

impl Request {
    /// Checks the names, options and order of its passes.
    pub fn check(&self) -> Result<()> {
        Passes::of(self).map(drop)
    }
}

impl Passes {
    pub fn of(request: &Request) -> Result<Self> {
        Self::plan(request).map_err(|error| error.due_to(Fault::Option))
    }

    fn plan(request: &Request) -> Result<Self> {
        let (users, known) = (&request.options.passes, known_passes(&request.options));
        let listed = request.pipelines.iter().map(|text| parse_pipeline(text, &known));
        let listed = listed.collect::<Result<Vec<_>>>()?.concat();
        let optimise = pipeline::optimisation(users, &listed)?;
        check_order(&listed, &pipeline::LOWER_TO_LOOPS)?;
        let optimise = if request.optimises() { pipeline::checked_before_lowering(optimise)? } else { optimise };

        let find = |name: &str| known.iter().find(|step| step.name() == name);
        let missing =
            |name| Diagnostic::error(format!("there is no pass called `{name}`")).with_note("see --list-passes");
        let mut printed = request.print_before.names.iter().chain(&request.print_after.names);
        if let Some(name) = printed.find(|name| find(name).is_none() && !UpstreamPass::exists(name)) {
            return Err(missing(name.as_str()));
        }
        let mut settings = BTreeMap::<String, Settings>::new();
        for text in &request.pass_options {
            let malformed = || Diagnostic::error(format!("expected PASS.OPTION=VALUE, found `{text}`"));
            let (name, setting) = text.split_once('.').ok_or_else(malformed)?;
            let options = find(name).ok_or_else(|| missing(name))?.options();
            settings.entry(name.to_owned()).or_default().extend(parse_settings(name, options, setting)?);
        }
        Ok(Self { listed, optimise, settings })
    }
}
