use dynopt_runtime::manifest::Input;
use dynopt_runtime::{ConvertError, DType, Scalar, Tensor};
use serde_json::json;

use crate::{assert_fails, int, ints};

fn floats(values: &[f32]) -> Tensor {
    let bytes: Vec<u8> = values.iter().flat_map(|value| value.to_ne_bytes()).collect();
    Tensor::from_bytes(DType::F32, vec![values.len()], &bytes).unwrap()
}

#[test]
fn bools_are_normalised_and_bytes_aligned() {
    let tensor = Tensor::from_bytes(DType::Bool, vec![3], &[0, 2, 255]).unwrap();
    assert_eq!(tensor.bytes(), [0, 1, 1]);
    assert_eq!(tensor.bytes().as_ptr().addr() % 64, 0);
    assert_fails(Tensor::from_bytes(DType::I16, vec![3], &[0; 5]), "int16 [3] does not take 5 bytes");
}

#[test]
fn integers_convert_exactly_when_they_fit() {
    let ranges = [
        (DType::Bool, 0, 1),
        (DType::U8, 0, 255),
        (DType::I8, -128, 127),
        (DType::I16, -32768, 32767),
        (DType::I32, i32::MIN.into(), i32::MAX.into()),
    ];
    for (dtype, min, max) in ranges {
        let narrow = ints(&[2], &[min, max]).convert(dtype).unwrap();
        assert_eq!(narrow.scalars().collect::<Vec<_>>(), [Scalar::Int(min), Scalar::Int(max)]);
        assert_eq!(narrow.convert(DType::I64).unwrap(), ints(&[2], &[min, max]));
        for outside in [min - 1, max + 1] {
            assert_fails(ints(&[2], &[0, outside]).convert(dtype), &format!("element 1 ({outside})"));
        }
    }
}

#[test]
fn float32_stands_for_bfloat16_only_when_exact() {
    let exact = floats(&[1.5, -0.0, f32::INFINITY, f32::from_bits(0x0001_0000)]);
    let narrow = exact.convert(DType::BF16).unwrap();
    assert_eq!(narrow.bytes()[..2], 0x3fc0u16.to_ne_bytes());
    assert_eq!(narrow.convert(DType::F32).unwrap(), exact);
    assert!(floats(&[f32::NAN]).convert(DType::BF16).unwrap().scalars().all(|value| value.to_f64().is_nan()));
    assert_fails(floats(&[1.0, 1.001]).convert(DType::BF16), "cannot hold its element 1");
}

#[test]
fn likely_mistakes_are_refused_whatever_the_values() {
    let wide = floats(&[1.0]).convert(DType::F64).unwrap();
    assert_eq!(wide.bytes(), 1f64.to_ne_bytes());
    assert_fails(wide.convert(DType::F32), "has dtype float64, but must be float32");
    assert_fails(floats(&[1.0]).convert(DType::I64), "has dtype float32, but must be int64");
    assert_fails(ints(&[1], &[1]).convert(DType::F32), "has dtype int64, but must be float32");
}

#[test]
fn a_lone_integer_may_stand_for_a_float() {
    assert_eq!(int(3).convert(DType::F32).unwrap().bytes(), 3f32.to_ne_bytes());
    assert_fails(int(i64::MAX).convert(DType::F64), "cannot hold");
    assert_fails(int(70000).convert(DType::F16), "cannot hold");
}

#[test]
fn a_refusal_names_an_unsigned_type() {
    let input = json!({"name": "x", "dtype": "i32", "unsigned": true, "shape": ["1"], "state": null});
    let input: Input = serde_json::from_value(input).unwrap();
    assert_eq!(input.admit(&ints(&[1], &[u32::MAX.into()])).unwrap().bytes(), u32::MAX.to_ne_bytes());
    assert_fails(input.admit(&ints(&[1], &[-1])), "'x' has dtype int64, but must be uint32, which cannot hold");
}

#[test]
fn a_refusal_keeps_its_released_fields() {
    let expected = ConvertError::Lossy { from: DType::F32, to: DType::I64 };
    assert_eq!(floats(&[1.0]).convert(DType::I64), Err(expected));
}
