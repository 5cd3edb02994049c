//! Joins programs that were read apart, as the entries of one module.

use std::collections::{BTreeMap, HashMap, HashSet};

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Array, Diagnostic, Function, Opcode, Result, TensorType, Weights};
use dynopt_passes::weight_keys;

pub(super) fn check_names<'a>(names: impl ExactSizeIterator<Item = &'a str>) -> Result<()> {
    if names.len() == 0 {
        return Err(Diagnostic::error("a program needs at least one entry"));
    }
    let mut seen = HashSet::new();
    for name in names {
        if name.is_empty() || !name.chars().all(|letter| letter.is_ascii_alphanumeric() || letter == '_') {
            return Err(Diagnostic::error(format!("{name:?} cannot name an entry: use letters, digits and _")));
        }
        if !seen.insert(name) {
            return Err(Diagnostic::error(format!("two entries are called {name}")));
        }
    }
    Ok(())
}

/// Copies the only entry of a verified module into `joined`, and adds its weights to `all`.
pub(super) fn add<'c>(joined: Op<'c>, name: &str, part: Op<'c>, own: &Weights, all: &mut Weights) -> Result<()> {
    let [function] = Function::entries(part)?[..] else {
        return Err(Diagnostic::error(format!("the program for entry {name} has several entries itself")));
    };
    if function.rank().is_some() {
        return Err(Diagnostic::error(format!("the program for entry {name} is for several ranks")));
    }
    let mut keys = HashMap::new();
    for (key, array) in own {
        let new = match all.get(key) {
            Some(other) if is_same(array, other) => key.clone(),
            _ => weight_keys::insert(all, key, array.clone()),
        };
        keys.insert(key, new);
    }
    let renamed = |key: Option<String>| keys.get(&key?);
    for op in function.op().descendants().into_iter().filter(|op| op.is(Opcode::Weight)) {
        renamed(op.get("key")).inspect(|&key| op.set("key", key));
    }
    for input in 0..function.inputs().len() {
        let key = renamed(function.input_attribute(input, Function::STATE));
        key.inspect(|&key| function.set_input_attribute(input, Function::STATE, key));
    }
    function.update_signature();
    let copy = joined.blocks()[0].insert_copy(None, function.op());
    copy.set("sym_name", &name.to_owned());
    copy.set(Function::ENTRY, &());
    Ok(())
}

fn is_same(a: &Array, b: &Array) -> bool {
    TensorType::of_array(a) == TensorType::of_array(b) && a.bytes() == b.bytes()
}

/// A buffer that one entry changes is state in those that only read it, too.
pub(super) fn share_state(joined: Op<'_>) {
    let (functions, mut names) = (Function::all(joined), BTreeMap::new());
    for function in &functions {
        let named =
            |input| Some((function.input_attribute::<String>(input, Function::STATE)?, function.input_name(input)));
        names.extend((0..function.inputs().len()).filter_map(named));
    }
    for function in functions {
        let key_of = |input| function.input_attribute::<String>(input, Function::STATE);
        let had: HashSet<_> = (0..function.inputs().len()).filter_map(key_of).collect();
        let mut added = HashMap::new();
        for op in function.op().descendants().into_iter().filter(|op| op.is(Opcode::Weight)) {
            let key = op.get::<String>("key").unwrap_or_default();
            let Some(name) = names.get(&key).filter(|_| !had.contains(&key)) else { continue };
            let state = *added.entry(key).or_insert_with_key(|key| {
                let input = function.add_input(name, &op.result().ty(), op.location());
                function.set_input_attribute(function.body().argument_count() - 1, Function::STATE, key);
                input
            });
            op.result().replace_uses_with(state);
            op.erase();
        }
        function.update_signature();
    }
}
