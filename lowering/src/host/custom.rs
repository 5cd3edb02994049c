//! Calls of custom ops. The runtime sizes, checks and stores their results, from what the manifest says.

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Argument, Custom, Diagnostic, Result};
use dynopt_passes::memory::{byte_size, result_arenas};
use dynopt_runtime::manifest::{CustomSite, SiteKeyword, SiteType};

use super::sources::source_of;
use super::types::{dtype, element_type};
use super::{Flow, MOST_WORDS};
use crate::code::Num;

impl<'c> Flow<'_, 'c> {
    pub(super) fn call_custom(&mut self, op: Op<'c>, custom: &Custom) -> Result<()> {
        let (host, operands, results) = (self.host, op.operands(), op.results());
        if operands.len().max(results.len()) > MOST_WORDS {
            let message = format!("custom op `{}` has more than {MOST_WORDS} inputs or results", custom.callee);
            return Err(Diagnostic::error(message));
        }
        if operands.iter().chain(&results).any(|value| element_type(value.element()).is_wide_unsigned()) {
            let message = format!("custom op `{}` cannot take or give ui16, ui32 or ui64", custom.callee);
            return Err(Diagnostic::error(message));
        }
        for &operand in &operands {
            self.sound_size(op, &byte_size(operand));
        }
        let site = CustomSite { arenas: result_arenas(op)?, ..custom_site(op, custom, self.scope.dims_defined_by(op)) };
        let sites = &mut host.manifest.borrow_mut().custom_calls;
        (0..).zip(operands).for_each(|(number, operand): (i64, _)| host.arguments.set(number, self.buffer(operand)));
        self.attempt(|| host.services.custom(sites.len(), host.arguments));
        sites.push(site);
        self.set_buffers(
            (0..).zip(results).map(|(number, result): (i64, _)| (result, host.arguments.get(Num::Ptr, number))),
        );
        Ok(())
    }
}

/// All but the arenas.
pub fn custom_site(op: Op<'_>, custom: &Custom, defines: Vec<String>) -> CustomSite {
    let type_of = |value: Value<'_>| SiteType { dtype: dtype(value.element()), shape: value.shape() };
    let ints = custom.kwargs.iter().map(|(name, value)| (name.clone(), SiteKeyword::Int(value.clone())));
    let others = custom.arguments.iter().map(|(name, argument)| (name.clone(), keyword(argument)));
    let mut keywords: Vec<_> = ints.chain(others).collect();
    keywords.sort_by(|(a, _), (b, _)| a.cmp(b));
    CustomSite {
        name: custom.callee.clone(),
        annotation: custom.annotation.clone(),
        inputs: op.operands().into_iter().map(type_of).collect(),
        keywords,
        results: op.results().into_iter().map(type_of).collect(),
        arenas: Vec::new(),
        defines,
        location: source_of(op),
    }
}

fn keyword(argument: &Argument) -> SiteKeyword {
    match argument {
        Argument::None => SiteKeyword::None,
        Argument::Bool(value) => SiteKeyword::Bool(*value),
        Argument::Float(value) => SiteKeyword::Float(value.to_bits()),
        Argument::Text(text) => SiteKeyword::Text(text.clone()),
        Argument::Ints(sizes) => SiteKeyword::Ints(sizes.clone()),
        Argument::Floats(values) => SiteKeyword::Floats(values.iter().map(|value| value.to_bits()).collect()),
    }
}
