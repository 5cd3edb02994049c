//! Parses a module's header, variables and functions.

use super::statement::{block, literal};
use super::token::Tokens;
use super::{Function, Module, Operand, Space, Type, Variable};
use crate::error::{Error, Result};

pub fn parse(text: &str) -> Result<Module<'_>> {
    let tokens = &mut Tokens::new(text);
    let mut module = header(tokens)?;
    while !tokens.peek().is_empty() {
        if tokens.peek() == ".file" {
            tokens.skip_line();
            continue;
        }
        // Sections hold only debugging data.
        if tokens.accept(".section") {
            while !matches!(tokens.advance(), "}" | "") {}
            continue;
        }
        let is_extern = tokens.accept(".extern");
        let _is_linked = tokens.accept(".visible") || tokens.accept(".weak");
        let line = tokens.line;
        if let ".entry" | ".func" = tokens.peek() {
            let Some(function) = function(tokens)? else { continue };
            if module.functions.iter().any(|other| other.name == function.name) {
                return Err(Error::invalid_ptx(line, format!("`{}` is defined twice", function.name)));
            }
            module.functions.push(function);
        } else {
            let variable = variable(tokens)?;
            tokens.expect(";")?;
            if is_extern != variable.is_dynamic || matches!(variable.space, Space::Local | Space::Param) {
                return Err(Error::invalid_ptx(line, format!("`{}` has no storage", variable.name)));
            }
            module.variables.push(variable);
        }
    }
    Ok(module)
}

fn header<'a>(tokens: &mut Tokens<'a>) -> Result<Module<'a>> {
    tokens.expect(".version")?;
    let version = tokens.take("a version", |token| {
        let (major, minor) = token.split_once('.')?;
        Some((major.parse().ok()?, minor.parse().ok()?))
    })?;
    tokens.expect(".target")?;
    let exact_target = tokens.peek().ends_with('a');
    let target = tokens.take("a target", |token| token.strip_prefix("sm_")?.trim_end_matches('a').parse().ok())?;
    tokens.expect(".address_size")?;
    tokens.expect("64")?;
    Ok(Module { version, target, exact_target, variables: Vec::new(), functions: Vec::new() })
}

/// None for a declaration with no body.
fn function<'a>(tokens: &mut Tokens<'a>) -> Result<Option<Function<'a>>> {
    let mut function = Function { line: tokens.line, is_entry: tokens.advance() == ".entry", ..Function::default() };
    if !function.is_entry {
        function.results = parameters(tokens)?;
    }
    function.name = tokens.name()?;
    function.parameters = parameters(tokens)?;
    loop {
        if tokens.accept(".maxntid") {
            function.max_block = Some(block_size(tokens)?);
        } else if tokens.accept(".reqntid") {
            function.required_block = Some(block_size(tokens)?);
        } else if tokens.accept(".minnctapersm") || tokens.accept(".maxnreg") {
            tokens.count()?;
        } else if !tokens.accept(".noreturn") {
            break;
        }
    }
    if function.max_block.is_some() && function.required_block.is_some() {
        return Err(Error::invalid_ptx(function.line, ".maxntid and .reqntid exclude each other"));
    }
    if tokens.accept(";") {
        return Ok(None);
    }
    function.body = block(tokens)?;
    Ok(Some(function))
}

fn parameters<'a>(tokens: &mut Tokens<'a>) -> Result<Vec<Variable<'a>>> {
    if !tokens.accept("(") {
        return Ok(Vec::new());
    }
    tokens.list(")", |tokens| match tokens.peek() {
        ".param" => variable(tokens),
        _ => Err(tokens.expected("`.param`")),
    })
}

fn block_size(tokens: &mut Tokens<'_>) -> Result<[u32; 3]> {
    let mut sizes = [tokens.count()?, 1, 1];
    for size in &mut sizes[1..] {
        if tokens.accept(",") {
            *size = tokens.count()?;
        }
    }
    Ok(sizes)
}

pub fn type_name(tokens: &mut Tokens<'_>) -> Result<Type> {
    tokens.take("a type", |token| Type::named(token.strip_prefix('.')?))
}

fn alignment(tokens: &mut Tokens<'_>) -> Result<Option<usize>> {
    if !tokens.accept(".align") {
        return Ok(None);
    }
    tokens.take("a power of two", |token| token.parse().ok().filter(|n: &usize| n.is_power_of_two())).map(Some)
}

pub fn variable<'a>(tokens: &mut Tokens<'a>) -> Result<Variable<'a>> {
    let line = tokens.line;
    let space = tokens.take("a declaration", |token| Space::named(token.strip_prefix('.')?))?;
    let declared_alignment = alignment(tokens)?;
    let element_bytes = type_name(tokens)?.bytes();
    if tokens.accept(".ptr") {
        // What follows is a hint about the memory that is pointed to.
        let _has_space = [".global", ".const", ".shared", ".local"].iter().any(|space| tokens.accept(space));
        alignment(tokens)?;
    }
    let name = tokens.name()?;
    let (mut bytes, mut is_dynamic) = (element_bytes, false);
    while tokens.accept("[") {
        is_dynamic = tokens.peek() == "]";
        bytes = if is_dynamic { 0 } else { bytes.saturating_mul(tokens.count()? as usize) };
        tokens.expect("]")?;
    }
    let initial = if tokens.accept("=") { initializer(tokens, element_bytes)? } else { Vec::new() };
    let room = if matches!(space, Space::Global | Space::Const) { bytes } else { 0 };
    if initial.len() > room || element_bytes == 0 || (is_dynamic && space != Space::Shared) {
        return Err(Error::invalid_ptx(line, format!("the declaration of `{name}` is not valid")));
    }
    let alignment = declared_alignment.unwrap_or(element_bytes);
    Ok(Variable { name, space, alignment, bytes, is_dynamic, initial })
}

fn initializer(tokens: &mut Tokens<'_>, element_bytes: usize) -> Result<Vec<u8>> {
    let element = |tokens: &mut Tokens<'_>| match (literal(tokens)?, element_bytes) {
        (Operand::Integer(bits), _) | (Operand::Double(bits), 8) => Ok(bits),
        (Operand::Single(bits), 4) => Ok(bits.into()),
        _ => Err(Error::invalid_ptx(tokens.line, "the initializer has the wrong type")),
    };
    let elements = if tokens.accept("{") { tokens.list("}", element)? } else { vec![element(tokens)?] };
    Ok(elements.into_iter().flat_map(|bits| bits.to_le_bytes().into_iter().take(element_bytes)).collect())
}
