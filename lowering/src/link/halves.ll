; The conversions of f16 that LLVM calls on x86: those with f32 on a CPU without F16C, and that from f64 on nearly any.
; The bias of the exponent is 112 more in an f32, which is 939524096 in its bits.

define float @__extendhfsf2(half %x) {
  %narrow = bitcast half %x to i16
  %bits = zext i16 %narrow to i32
  %magnitude = and i32 %bits, u0x7fff
  %aligned = shl i32 %magnitude, 13
  %normal = add i32 %aligned, 939524096
  %not_finite = or i32 %aligned, u0x7f800000

  ; A subnormal number counts units of 2^-24.
  %units = sitofp i32 %magnitude to float
  %scaled = fmul float %units, 0x3E70000000000000
  %subnormal = bitcast float %scaled to i32

  %is_subnormal = icmp ult i32 %magnitude, u0x0400
  %is_finite = icmp ult i32 %magnitude, u0x7c00
  %finite = select i1 %is_subnormal, i32 %subnormal, i32 %normal
  %unsigned = select i1 %is_finite, i32 %finite, i32 %not_finite
  %sign = and i32 %bits, u0x8000
  %wide_sign = shl i32 %sign, 16
  %signed = or i32 %unsigned, %wide_sign
  %result = bitcast i32 %signed to float
  ret float %result
}

define half @__truncsfhf2(float %x) {
  %bits = bitcast float %x to i32
  %magnitude = and i32 %bits, u0x7fffffff

  ; Ties go to even: add just under half a unit, and one more if the last bit that stays is set.
  %kept = lshr i32 %magnitude, 13
  %is_odd = and i32 %kept, 1
  %rebiased = sub i32 %magnitude, 939524096
  %nearly = add i32 %rebiased, u0x0fff
  %rounded = add i32 %nearly, %is_odd
  %normal = lshr i32 %rounded, 13

  ; Just above 0.5, an f32 counts units of 2^-24, so the addition rounds to one of them.
  %absolute = bitcast i32 %magnitude to float
  %sum = fadd float %absolute, 0.5
  %sum_bits = bitcast float %sum to i32
  %subnormal = sub i32 %sum_bits, u0x3f000000

  %is_subnormal = icmp ult i32 %magnitude, u0x38800000
  %is_in_range = icmp ult i32 %magnitude, u0x47800000
  %is_nan = icmp ugt i32 %magnitude, u0x7f800000
  %finite = select i1 %is_subnormal, i32 %subnormal, i32 %normal
  %not_finite = select i1 %is_nan, i32 u0x7e00, i32 u0x7c00
  %unsigned = select i1 %is_in_range, i32 %finite, i32 %not_finite
  %high = lshr i32 %bits, 16
  %sign = and i32 %high, u0x8000
  %signed = or i32 %unsigned, %sign
  %narrow = trunc i32 %signed to i16
  %result = bitcast i16 %narrow to half
  ret half %result
}

; The f32 on the way is rounded to odd, which leaves the second rounding all that it needs to know.
define half @__truncdfhf2(double %x) {
  %near = fptrunc double %x to float
  %back = fpext float %near to double
  %is_inexact = fcmp one double %back, %x
  %back_size = call double @llvm.fabs.f64(double %back)
  %size = call double @llvm.fabs.f64(double %x)
  %is_beyond = fcmp ogt double %back_size, %size
  %bits = bitcast float %near to i32
  %step = zext i1 %is_beyond to i32
  %towards_zero = sub i32 %bits, %step
  %sticky = zext i1 %is_inexact to i32
  %odd_bits = or i32 %towards_zero, %sticky
  %odd = bitcast i32 %odd_bits to float
  %result = call half @__truncsfhf2(float %odd)
  ret half %result
}
