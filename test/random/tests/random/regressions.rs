//! Cases that random programs once found.

use dynopt_dialects::ir::{Op, new_context, parse_module};
use dynopt_dialects::{Array, Element, Weights};
use dynopt_random_test::Compiled;

fn run(text: &str, inputs: &[Array]) -> Vec<Array> {
    let context = new_context();
    let module = parse_module(&context, text.as_bytes(), "test.mlir", &mut Vec::new()).unwrap();
    Compiled::new(Op::of_module(&context, &module), &Weights::new(), "native").unwrap().run(inputs).unwrap()
}

fn zeros(shape: &[usize]) -> Array {
    Array::new(Element::F32, shape.to_vec(), vec![0; 4 * shape.iter().product::<usize>()])
}

#[test]
fn unguarded_attention_over_no_keys_gives_zeros() {
    let text = "
        !q = tensor<2x4xf32>
        !k = tensor<?x4xf32, #dyn.shape<[n, 4]>>
        func.func @main(%q: !q, %k: !k) -> !q {
          %0 = dyn.attention %q, %k, %k scale 1.0 unguarded : (!q, !k, !k) -> !q
          return %0 : !q
        }";
    assert_eq!(run(text, &[zeros(&[2, 4]), zeros(&[0, 4])]), [zeros(&[2, 4])]);
}

#[test]
fn a_product_may_have_the_most_axes_that_a_tensor_may() {
    let ty = format!("tensor<{}2x2x2xf32>", "1x".repeat(29));
    let text = format!(
        "func.func @main(%x: {ty}) -> {ty} {{
          %0 = dyn.matmul %x, %x : ({ty}, {ty}) -> {ty}
          return %0 : {ty}
        }}"
    );
    let array = |numbers: [f32; 8]| {
        Array::new(Element::F32, [vec![1; 29], vec![2; 3]].concat(), numbers.map(f32::to_le_bytes).concat())
    };
    let squares = array([7.0, 10.0, 15.0, 22.0, 1.0, 0.0, 0.0, 1.0]);
    assert_eq!(run(&text, &[array([1.0, 2.0, 3.0, 4.0, 0.0, 1.0, 1.0, 0.0])]), [squares]);
}
