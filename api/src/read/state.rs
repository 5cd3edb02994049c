//! The option `state`, which makes an input state and a result its next value. The program has not been verified yet.

use std::collections::{BTreeMap, HashMap};

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Diagnostic, Fault, Function, Result, TensorType};
use dynopt_passes::name_input_dims;
use melior::ir::Location;
use melior::ir::r#type::RankedTensorType;

use super::overrides::listing;

/// MLIR's mark for a size that is written `?`.
const BARE: u64 = i64::MIN.cast_unsigned();

pub(super) fn apply(module: Op<'_>, pairs: &[(String, String)]) -> Result<()> {
    if pairs.is_empty() {
        return Ok(());
    }
    let mut entries: Vec<_> = Function::entries(module)?.into_iter().map(Entry::of).collect();
    for (input, result) in pairs {
        let blame = |error: Diagnostic| {
            let message = format!("Options::state({input:?}, {result:?}): {}", error.message);
            Diagnostic { message, ..error }.due_to(Fault::Option)
        };
        for (name, result) in expand(&entries, input.trim(), result.trim()).map_err(blame)? {
            make_state(&mut entries, &name, &result).map_err(blame)?;
        }
    }
    for Entry { function, .. } in entries {
        function.update_signature();
        name_input_dims(function)?;
    }
    Ok(())
}

/// The numbers of a function's inputs and results, by the names that they had at first.
struct Entry<'c> {
    function: Function<'c>,
    inputs: BTreeMap<String, usize>,
    results: BTreeMap<String, usize>,
    /// For each input that has one, the result that updates it.
    updates: HashMap<usize, usize>,
}

impl<'c> Entry<'c> {
    fn of(function: Function<'c>) -> Self {
        let inputs = (0..function.inputs().len()).map(|input| (function.input_name(input), input)).collect();
        let mut results: Vec<_> = function.result_names().into_iter().zip(0..).collect();
        // A result of the user's comes before an input's new value that goes by the same name.
        results.sort_by_key(|&(_, result)| function.updated_input(result).is_none());
        let updates = function.updates().into_iter().map(|(result, input)| (input, result)).collect();
        Self { function, inputs, results: results.into_iter().collect(), updates }
    }
}

/// The name of each input that a pattern matches, with that of its result.
fn expand(entries: &[Entry<'_>], input: &str, result: &str) -> Result<BTreeMap<String, String>> {
    if input.matches('*').count() > 1 || result.matches('*').count() != input.matches('*').count() {
        return Err(Diagnostic::error("both names must have one *, or both none"));
    }
    let result_for = |name: &String| match input.split_once('*') {
        Some((start, end)) => Some(result.replace('*', name.strip_prefix(start)?.strip_suffix(end)?)),
        None => (name == input).then(|| result.to_owned()),
    };
    let names = || entries.iter().flat_map(|entry| entry.inputs.keys());
    let found: BTreeMap<_, _> = names().filter_map(|name| Some((name.clone(), result_for(name)?))).collect();
    if found.is_empty() {
        let error = Diagnostic::error(format!("there is no input called {input}"));
        return Err(error.with_note(listing("inputs", names().cloned())));
    }
    Ok(found)
}

fn make_state<'c>(entries: &mut [Entry<'c>], name: &str, result_name: &str) -> Result<()> {
    if entries.iter().all(|entry| !entry.results.contains_key(result_name)) {
        let names = entries.iter().flat_map(|entry| entry.results.keys().cloned());
        return Err(
            Diagnostic::error(format!("there is no result called {result_name}")).with_note(listing("results", names))
        );
    }
    let declared = |entry: &Entry<'c>| Some(entry.function.inputs()[*entry.inputs.get(name)?]);
    let declared: Vec<_> = entries.iter().filter_map(declared).collect();
    for Entry { function, inputs, results, updates } in entries {
        let result = results.get(result_name).copied();
        let input = match (inputs.get(name), result) {
            (Some(&input), _) => input,
            (None, Some(_)) => add_unread_input(*function, name, &declared)?,
            (None, None) => continue,
        };
        inputs.insert(name.to_owned(), input);
        if function.is_state(input) {
            return Err(Diagnostic::error(format!("{name} is state already")));
        }
        function.set_input_attribute(input, Function::STATE, &());
        let Some(result) = result else { continue };
        if updates.insert(input, result).is_some_and(|other| other != result) {
            return Err(Diagnostic::error(format!("the program changes {name} in place, so its next value is {name}")));
        }
        if let Some(other) = function.updated_input(result).filter(|&other| other != input) {
            let other = function.input_name(other);
            return Err(Diagnostic::error(format!("{result_name} is the next value of {other} already")));
        }
        function.set_result_attribute(result, Function::UPDATES, &(input as i64));
    }
    Ok(())
}

/// For an entry that replaces a state without reading it. It takes any shape that the other entries might.
fn add_unread_input(function: Function<'_>, name: &str, declared: &[Value<'_>]) -> Result<usize> {
    let types = declared.iter().map(|input| TensorType::as_written(input.mlir_type())).collect::<Result<Vec<_>>>()?;
    let (context, (element, first)) = (function.op().context(), &types[0]);
    let size = |axis: usize| {
        let mut sizes = types.iter().filter_map(|(_, sizes)| sizes.get(axis)?.as_ref()?.as_int());
        sizes.next().map_or(BARE, i64::cast_unsigned)
    };
    let ty = RankedTensorType::new(&(0..first.len()).map(size).collect::<Vec<_>>(), element.to_mlir(context), None);
    function.body().add_argument(ty.into(), Location::name(context, name, function.op().location()));
    let number = function.body().argument_count() - 1;
    function.set_input_attribute(number, Function::NAME, &name.to_owned());
    Ok(number)
}
