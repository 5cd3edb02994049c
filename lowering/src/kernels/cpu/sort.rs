//! Stable sorts of each row, or of as much of it as a slice of the result needs.

use dynopt_dialects::Element;
use dynopt_dialects::ir::Op;

use super::sorter::Sorter;
use crate::code::{Num, Reg};
use crate::kernels::elements::Given;
use crate::kernels::results::{Row, first_shown, shown};
use crate::kernels::{Kernel, Schedule};

/// Sorting an element is about as much work as this many elementwise steps.
const STEPS: i64 = 8;

/// Signed integers in the order of the elements, in which NaN is the greatest, and the zeros are equal.
fn keys(elements: Reg<'_>, element: Element, num: Num) -> Reg<'_> {
    if !element.is_float() {
        let keys = elements.resize(num, element.is_unsigned());
        let uses_sign_bit = element.is_unsigned() && elements.num == num;
        return if uses_sign_bit { keys ^ (i64::MIN >> (64 - num.bits())) } else { keys };
    }
    let (bits, greatest) = ((elements + 0.0).bitcast(num), i64::MAX >> (64 - num.bits()));
    (bits ^ ((bits >> i64::from(num.bits() - 1)) & greatest)).unless(elements.is_nan(), greatest)
}

pub fn emit<'c>(kernel: &Kernel<'c>, op: Op<'c>, descending: bool) -> Schedule {
    let (code, element, result) = (kernel.code, op.input().element(), shown(op));
    let [length, count] = [op.result(), result].map(|value| value.shape().pop().expect("the op has a last axis"));
    let start = first_shown(op);
    let key = if element.bytes() > 4 { Num::I64 } else { Num::I32 };
    let sorter = Sorter { key, lanes: kernel.lanes_of(key) };
    let work = kernel.product(&op.result().shape()).minimum(i64::MAX / STEPS) * STEPS;
    let tasks = kernel.share(&Row::all(op), &work, &|digits| {
        let row = Row::at(kernel, op, digits);
        kernel.each_vector(&length, code.int(0)..kernel.size(&length), sorter.lanes, &|column, lanes| {
            let keys = keys(kernel.element(op.input(), &row.position(column), lanes, &Given::new()), element, key);
            let keys = if descending { !keys } else { keys };
            sorter.keys(kernel.scratch()).set(kernel.first_lane(column), keys.splat(lanes.count));
        });
        let sorted = sorter.call(kernel.scratch(), [&length, &start, &count].map(|size| kernel.size(size)));
        kernel.each_vector(&count, code.int(0)..kernel.size(&count), kernel.lanes(), &|column, lanes| {
            kernel.write_epilogue(result, &row.position(column), kernel.load(sorted, Num::I64, column, lanes), lanes);
        });
    });
    Schedule { elements: kernel.most_elements(), tasks, resources: sorter.scratch_bytes(&length) }
}
