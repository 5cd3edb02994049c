//! Parses the body of a function.

use super::declaration::{type_name, variable};
use super::token::{Tokens, integer, is_name};
use super::{Instruction, Operand, Statement};
use crate::error::Result;

pub fn block<'a>(tokens: &mut Tokens<'a>) -> Result<Vec<Statement<'a>>> {
    tokens.expect("{")?;
    let mut statements = Vec::new();
    while !tokens.accept("}") {
        match tokens.peek() {
            "{" => statements.push(Statement::Block(block(tokens)?)),
            ".reg" => statements.extend(registers(tokens)?),
            ".local" | ".shared" | ".param" => {
                statements.push(Statement::Variable(variable(tokens)?));
                tokens.expect(";")?;
            }
            ".loc" => tokens.skip_line(),
            ".pragma" => {
                tokens.advance();
                tokens.list(";", |tokens| tokens.take("a string", |token| token.strip_prefix('"')))?;
            }
            _ => statements.push(label_or_instruction(tokens)?),
        }
    }
    Ok(statements)
}

fn registers<'a>(tokens: &mut Tokens<'a>) -> Result<Vec<Statement<'a>>> {
    tokens.expect(".reg")?;
    let bits = type_name(tokens)?.register_bits();
    tokens.list(";", |tokens| {
        let name = tokens.name()?;
        let mut count = None;
        if tokens.accept("<") {
            count = Some(tokens.count()?);
            tokens.expect(">")?;
        }
        Ok(Statement::Registers { name, bits, count })
    })
}

fn label_or_instruction<'a>(tokens: &mut Tokens<'a>) -> Result<Statement<'a>> {
    let line = tokens.line;
    let guard = if tokens.accept("@") { Some(operand(tokens)?) } else { None };
    let name = tokens.name()?;
    if guard.is_none() && tokens.accept(":") {
        if tokens.accept(".branchtargets") {
            return Ok(Statement::BranchTargets { name, labels: tokens.list(";", Tokens::name)? });
        }
        return Ok(Statement::Label(name));
    }
    let operands = tokens.list(";", operand)?;
    Ok(Statement::Instruction(Instruction { line, guard, opcode: name, operands }))
}

fn operand<'a>(tokens: &mut Tokens<'a>) -> Result<Operand<'a>> {
    if tokens.accept("!") {
        return Ok(Operand::Not(tokens.name()?));
    }
    if tokens.accept("{") {
        return Ok(Operand::Vector(tokens.list("}", scalar)?));
    }
    if tokens.accept("(") {
        return Ok(Operand::List(tokens.list(")", scalar)?));
    }
    if tokens.accept("[") {
        let base = scalar(tokens)?;
        let offset = if tokens.accept("+") { signed_integer(tokens)? } else { 0 };
        tokens.expect("]")?;
        return Ok(Operand::Address(Box::new(base), offset));
    }
    let first = scalar(tokens)?;
    Ok(if tokens.accept("|") { Operand::Pair(Box::new([first, scalar(tokens)?])) } else { first })
}

fn scalar<'a>(tokens: &mut Tokens<'a>) -> Result<Operand<'a>> {
    if is_name(tokens.peek()) { Ok(Operand::Name(tokens.advance())) } else { literal(tokens) }
}

pub fn literal<'a>(tokens: &mut Tokens<'a>) -> Result<Operand<'a>> {
    let hexadecimal =
        |token: &str, digits: usize| u64::from_str_radix(&token[2..], 16).ok().filter(|_| token.len() == 2 + digits);
    match tokens.peek().get(..2) {
        Some("0f" | "0F") => tokens.take("an f32", |token| Some(Operand::Single(hexadecimal(token, 8)? as u32))),
        Some("0d" | "0D") => tokens.take("an f64", |token| Some(Operand::Double(hexadecimal(token, 16)?))),
        _ => signed_integer(tokens).map(Operand::Integer),
    }
}

fn signed_integer(tokens: &mut Tokens<'_>) -> Result<u64> {
    let is_negative = tokens.accept("-");
    let magnitude = tokens.take("an operand", integer)?;
    Ok(if is_negative { magnitude.wrapping_neg() } else { magnitude })
}
