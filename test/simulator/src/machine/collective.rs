//! Shuffles, votes and reductions within a warp.

use super::registers::{Mask, Registers, WARP, first_lane, lanes, lanes_where};
use crate::error::{Outcome, Status, fault};
use crate::program::{Collective, CollectiveKind, Shuffle, ShuffleMode};

/// The member mask of the first lane that has arrived, with which the lanes that it names must agree.
pub fn members(collective: &Collective, registers: &Registers, arrived: Mask) -> Outcome<Mask> {
    let masks = registers.read::<Mask>(collective.members);
    let leader = first_lane(arrived);
    let team = masks[leader];
    if team >> leader & 1 == 0 {
        let message = format!("the member mask {team:#x} leaves out the lane that executes it");
        return fault(Status::IllegalInstruction, leader, message);
    }
    let dissenters = team & arrived & lanes_where(|lane| masks[lane] != team);
    if dissenters != 0 {
        let message = format!("the member mask differs from that of lane {leader}, {team:#x}");
        return fault(Status::IllegalInstruction, first_lane(dissenters), message);
    }
    Ok(team)
}

pub fn execute(kind: &CollectiveKind, registers: &mut Registers, team: Mask) -> Outcome {
    match kind {
        CollectiveKind::Shuffle(shuffle) => exchange(shuffle, registers, team)?,
        CollectiveKind::Vote { result, condition, tally } => {
            let outcome = tally(registers.test(*condition) & team, team);
            registers.write(*result, team, &[outcome; WARP]);
        }
        CollectiveKind::Reduce { result, value, combine } => {
            let values = registers.read::<u32>(*value);
            let total = lanes(team).map(|lane| values[lane]).reduce(combine).expect("a team has its leader");
            registers.write(*result, team, &[total; WARP]);
        }
        CollectiveKind::Synchronize => {}
    }
    Ok(())
}

fn exchange(shuffle: &Shuffle, registers: &mut Registers, team: Mask) -> Outcome {
    let values = registers.read::<u32>(shuffle.value);
    let operands = registers.read::<i32>(shuffle.lane);
    let bounds = registers.read::<i32>(shuffle.bounds);
    let (mut results, mut in_range) = ([0; WARP], [0_u32; WARP]);
    for lane in lanes(team) {
        let found = source_lane(shuffle.mode, lane as i32, operands[lane], bounds[lane]);
        let source = found.unwrap_or(lane);
        if team >> source & 1 == 0 {
            let message = format!("the shuffle reads lane {source}, which is not in the member mask {team:#x}");
            return fault(Status::IllegalInstruction, lane, message);
        }
        results[lane] = values[source];
        in_range[lane] = found.is_some().into();
    }
    registers.write(shuffle.result, team, &results);
    if let Some(predicate) = shuffle.in_range {
        registers.write(predicate, team, &in_range);
    }
    Ok(())
}

/// None if the source is outside the lane's segment.
fn source_lane(mode: ShuffleMode, lane: i32, operand: i32, bounds: i32) -> Option<usize> {
    let (operand, clamp, segment_mask) = (operand & 31, bounds & 31, bounds >> 8 & 31);
    let segment_start = lane & segment_mask;
    let limit = segment_start | clamp & !segment_mask;
    let source = match mode {
        ShuffleMode::Up => lane - operand,
        ShuffleMode::Down => lane + operand,
        ShuffleMode::Butterfly => lane ^ operand,
        ShuffleMode::Index => segment_start | operand & !segment_mask,
    };
    let is_in_range = if matches!(mode, ShuffleMode::Up) { source >= limit } else { source <= limit };
    is_in_range.then_some(source as usize)
}
