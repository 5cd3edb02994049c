// Syntax and structure only. Sizes and element types are checked in Rust, from each op's annotation.

include "DynBase.td"
include "mlir/Interfaces/SideEffectInterfaces.td"

// Not speculatable: an op may rely on a dim or a claim that an earlier op established.
class Dyn_ValueOp<string mnemonic, string text> : Dyn_Op<mnemonic, [NoMemoryEffect]> {
  let summary = text;
  let results = (outs Dyn_Tensor:$result);
}

class Dyn_SourceOp<string mnemonic, string text, string syntax> : Dyn_ValueOp<mnemonic, text> {
  let assemblyFormat = syntax # " attr-dict `:` type($result)";
}

class Dyn_OneInputOp<string mnemonic, string text, string syntax = "$input"> : Dyn_ValueOp<mnemonic, text> {
  let arguments = (ins Dyn_Tensor:$input);
  let assemblyFormat = syntax # " attr-dict `:` type($input) `->` type($result)";
}

class Dyn_ManyInputOp<string mnemonic, string text, string syntax> : Dyn_ValueOp<mnemonic, text> {
  let assemblyFormat = syntax # " attr-dict `:` functional-type(operands, results)";
}

// Bytecode stores an op's `arguments` by position. So that old files keep opening, a later flag goes in `attr-dict`.

//===--- Sources ---===//

def Dyn_ConstantOp : Dyn_ValueOp<"constant", "A small tensor written out in the text"> {
  let arguments = (ins ElementsAttr:$value);
  let assemblyFormat = "attr-dict custom<Literal>($value, type($result))";
  let example = [{ %y = dyn.constant dense<[1.0, 2.5]> : tensor<2xf32> }];
}

def Dyn_WeightOp : Dyn_SourceOp<"weight", "A constant whose bytes are kept outside the IR", "$key"> {
  let arguments = (ins StrAttr:$key);
  let example = [{ %y = dyn.weight "fc.bias" : tensor<6xf32> }];
}

def Dyn_SizeOp : Dyn_SourceOp<"size", "The value of a size expression, as an i64 scalar", "$value"> {
  let arguments = (ins StrAttr:$value);
  let example = [{ %y = dyn.size "2*n + 1" : tensor<i64> }];
}

def Dyn_IotaOp : Dyn_SourceOp<"iota", "The i64 vector 0, 1, 2, ...", ""> {
  let example = [{ %y = dyn.iota : tensor<?xi64, #dyn.shape<[n]>> }];
}

//===--- Elementwise: operands have one shape, and nothing broadcasts by itself ---===//

class Dyn_MapOp<string mnemonic, string text, string use = "%v, %v : tensor<6xf32>"> : Dyn_ValueOp<mnemonic, text> {
  let arguments = (ins Variadic<Dyn_Tensor>:$inputs);
  let assemblyFormat = "$inputs attr-dict `:` custom<MapTypes>(ref($inputs), type($inputs), type($result))";
  let example = "%y = dyn." # mnemonic # " " # use;
}

class Dyn_UnaryOp<string mnemonic, string text> : Dyn_MapOp<mnemonic, text, "%v : tensor<6xf32>">;
class Dyn_BitwiseOp<string mnemonic, string text> : Dyn_MapOp<mnemonic, text, "%i, %i : tensor<2xi64>">;

foreach name = ["sqrt", "rsqrt", "exp", "expm1", "log", "log1p", "log2", "log10", "sin", "cos", "tan", "asin",
                "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "erf", "erfc", "lgamma",
                "floor", "ceil", "trunc"] in
  def Dyn_#name#Op : Dyn_UnaryOp<name, "The float function `" # name # "`, as in C">;

foreach name = ["atan2", "hypot", "copysign", "nextafter"] in
  def Dyn_#name#Op : Dyn_MapOp<name, "The float function `" # name # "`, as in C">;

def Dyn_RoundOp : Dyn_UnaryOp<"round", "The nearest whole number; ties go to the even one">;
def Dyn_NegOp : Dyn_UnaryOp<"neg", "Negation; integers wrap">;
def Dyn_AbsOp : Dyn_UnaryOp<"abs", "Magnitude; integers wrap">;
def Dyn_NotOp : Dyn_MapOp<"not", "Logical or bitwise complement", "%i : tensor<2xi64>">;
def Dyn_AddOp : Dyn_MapOp<"add", "Sum; integers wrap">;
def Dyn_SubOp : Dyn_MapOp<"sub", "Difference; integers wrap">;
def Dyn_MulOp : Dyn_MapOp<"mul", "Product; integers wrap">;
def Dyn_DivOp : Dyn_MapOp<"div", "Quotient; integers round towards zero, and give 0 for a zero divisor">;
def Dyn_RemOp : Dyn_MapOp<"rem", "Remainder with the dividend's sign; integers give 0 for a zero divisor">;
def Dyn_PowOp : Dyn_MapOp<"pow", "Power; integers wrap, and a negative exponent rounds towards zero">;
def Dyn_MaxOp : Dyn_MapOp<"max", "The larger operand; NaN if either is">;
def Dyn_MinOp : Dyn_MapOp<"min", "The smaller operand; NaN if either is">;
def Dyn_AndOp : Dyn_BitwiseOp<"and", "Logical or bitwise and">;
def Dyn_OrOp : Dyn_BitwiseOp<"or", "Logical or bitwise or">;
def Dyn_XorOp : Dyn_BitwiseOp<"xor", "Logical or bitwise exclusive or">;
def Dyn_ShlOp : Dyn_BitwiseOp<"shl", "Left shift; a count outside the width shifts every bit out">;
def Dyn_RandomOp : Dyn_BitwiseOp<"random", "64 random bits for an i64 key and counter: that draw of SplitMix64">;
def Dyn_ShrOp : Dyn_BitwiseOp<"shr", "Right shift, keeping the sign; a count outside the width shifts every bit out">;

foreach name = ["eq", "ne", "lt", "le", "gt", "ge"] in
  def Dyn_#name#Op : Dyn_MapOp<name, "The comparison `" # name # "`; only `ne` holds for a NaN",
      "%s, %s : (tensor<i64>, tensor<i64>) -> tensor<i1>">;

def Dyn_SelectOp : Dyn_MapOp<"select", "The second operand where the first holds, else the third",
    "%flag, %s, %s : (tensor<i1>, tensor<i64>, tensor<i64>) -> tensor<i64>">;

def Dyn_CastOp : Dyn_OneInputOp<"cast", "Conversion to another element type"> {
  let example = [{ %y = dyn.cast %v : tensor<6xf32> -> tensor<6xf16> }];
}

def Dyn_BitcastOp : Dyn_OneInputOp<"bitcast", "The same bits as another element type of the same width"> {
  let example = [{ %y = dyn.bitcast %v : tensor<6xf32> -> tensor<6xi32> }];
}

//===--- Views: sizes that the op chooses are read from its result type ---===//

def Dyn_BroadcastOp : Dyn_OneInputOp<"broadcast", "Repeats axes of size 1 and adds leading axes, as NumPy does"> {
  let example = [{ %y = dyn.broadcast %v : tensor<6xf32> -> tensor<4x6xf32> }];
}

def Dyn_ReshapeOp : Dyn_OneInputOp<"reshape", "The same elements, in row-major order, under another shape"> {
  let example = [{ %y = dyn.reshape %v : tensor<6xf32> -> tensor<2x3xf32> }];
}

def Dyn_TransposeOp : Dyn_OneInputOp<"transpose", "Result axis i is input axis order[i]", "$input $order"> {
  let arguments = (ins Dyn_Tensor:$input, DenseI64ArrayAttr:$order);
  let example = [{ %y = dyn.transpose %m [1, 0] : tensor<2x3xf32> -> tensor<3x2xf32> }];
}

def Dyn_SliceOp : Dyn_OneInputOp<"slice", "Elements start, start + step, ... of one axis; step may be negative",
    "$input `axis` $axis `from` $start `step` $step"> {
  let arguments = (ins Dyn_Tensor:$input, I64Attr:$axis, StrAttr:$start, I64Attr:$step);
  let example = [{ %y = dyn.slice %v axis 0 from "1" step 2 : tensor<6xf32> -> tensor<3xf32> }];
}

def Dyn_WindowOp : Dyn_OneInputOp<"window",
    "Sliding windows: the axis counts the windows, and a new last axis runs through each",
    "$input `axis` $axis `size` $size `stride` $stride `dilation` $dilation"> {
  let arguments = (ins Dyn_Tensor:$input, I64Attr:$axis, StrAttr:$size, I64Attr:$stride, I64Attr:$dilation);
  let example = [{ %y = dyn.window %v axis 0 size "3" stride 1 dilation 1 : tensor<6xf32> -> tensor<4x3xf32> }];
}

def Dyn_UnpackOp : Dyn_OneInputOp<"unpack", "The matrices that panels in this format hold",
    "$input `format` `(` $format `)`"> {
  let description = [{ `--pack-weights` and `--fuse` make it. A matrix kernel reads the panels as they are. }];
  let arguments = (ins Dyn_Tensor:$input, AnyAttr:$format);
  let example = [{ %y = dyn.unpack %t format(#dyn.format<f32, width = 2>) : tensor<2x2x2xf32> -> tensor<2x3xf32> }];
}

def Dyn_DequantizeOp : Dyn_ManyInputOp<"dequantize", "The f32 numbers (code - zero) * scale, for blocks of the last axis",
    "$inputs `bits` $bits `block` $block"> {
  let description = [{
    The operands are ui8 codes, a float scale for each block, and optionally a ui8 zero for each block, which is otherwise
    128 or 8. A code has 8 or 4 `bits`, and the first of two is in the low half of its byte. A `block` is 16, 32, 64, 128
    or 256 codes, and the last of a row is filled up. `--quantize-weights` makes it.
  }];
  let arguments = (ins Variadic<Dyn_Tensor>:$inputs, I64Attr:$bits, I64Attr:$block);
  let example = [{
    %y = dyn.dequantize %codes, %v bits 4 block 16 : (tensor<48xui8>, tensor<6xf32>) -> tensor<90xf32>
  }];
}

def Dyn_PadOp : Dyn_ManyInputOp<"pad", "Extends one axis at both ends with a scalar",
    "$input `,` $fill `axis` $axis `before` $before `after` $after"> {
  let arguments = (ins Dyn_Tensor:$input, Dyn_Tensor:$fill, I64Attr:$axis, StrAttr:$before, StrAttr:$after);
  let example = [{ %y = dyn.pad %i, %s axis 0 before "1" after "0" : (tensor<2xi64>, tensor<i64>) -> tensor<3xi64> }];
}

def Dyn_ConcatOp : Dyn_ManyInputOp<"concat", "Joins tensors along one axis", "$inputs `axis` $axis"> {
  let arguments = (ins Variadic<Dyn_Tensor>:$inputs, I64Attr:$axis);
  let example = [{ %y = dyn.concat %v, %v axis 0 : (tensor<6xf32>, tensor<6xf32>) -> tensor<12xf32> }];
}

//===--- Reductions and contractions ---===//

def Dyn_ReduceOp : Dyn_OneInputOp<"reduce",
    "Reduces the listed axes with add, mul, max, min, and or or; an empty axis gives the identity",
    "custom<Word>($combiner) $input `axes` $axes"> {
  let arguments = (ins Dyn_Tensor:$input, StrAttr:$combiner, DenseI64ArrayAttr:$axes);
  let example = [{ %y = dyn.reduce add %m axes [1] : tensor<2x3xf32> -> tensor<2xf32> }];
}

def Dyn_ScanOp : Dyn_OneInputOp<"scan", "The inclusive running total along the last axis",
    "custom<Word>($combiner) $input"> {
  let arguments = (ins Dyn_Tensor:$input, StrAttr:$combiner);
  let example = [{ %y = dyn.scan add %v : tensor<6xf32> -> tensor<6xf32> }];
}

def Dyn_ArgsortOp : Dyn_OneInputOp<"argsort",
    "The positions that sort the last axis. Stable; NaN is the largest value",
    "$input (`descending` $descending^)?"> {
  let arguments = (ins Dyn_Tensor:$input, UnitAttr:$descending);
  let example = [{ %y = dyn.argsort %v descending : tensor<6xf32> -> tensor<6xi64> }];
}

def Dyn_FourierOp : Dyn_ManyInputOp<"fourier", "The discrete Fourier transform of each column of some matrices, or of each row",
    "$parts (`rows` $rows^)?"> {
  let description = [{
    The operands are the real part and, unless it is zero, the imaginary one. From [..., m, n] it gives the two parts of the
    unscaled forward transform, as [..., 2, m, n]. An element's time grows with the sum of the length's prime factors.
  }];
  let arguments = (ins Variadic<Dyn_Tensor>:$parts, UnitAttr:$rows);
  let example = [{ %y = dyn.fourier %m : (tensor<2x3xf32>) -> tensor<2x2x3xf32> }];
}

def Dyn_LuOp : Dyn_OneInputOp<"lu", "The LU factors of f64 matrices, with partial pivoting"> {
  let description = [{
    The factors share a matrix, as in LAPACK. Two columns come before it: the number that each row had in the input, and
    the row that changed places with it in its step, or 0 if it has no step.
  }];
  let example = [{ %y = dyn.lu %square : tensor<2x2xf64> -> tensor<2x4xf64> }];
}

def Dyn_QrOp : Dyn_OneInputOp<"qr", "The QR factors of f64 matrices, by Householder's reflections"> {
  let description = [{
    As in LAPACK, R is the upper triangle, and each reflection's vector lies below the diagonal. One more row has the
    reflections' factors, and then zeros.
  }];
  let example = [{ %y = dyn.qr %square : tensor<2x2xf64> -> tensor<3x2xf64> }];
}

def Dyn_CholeskyOp : Dyn_OneInputOp<"cholesky", "The upper Cholesky factor of f64 matrices, from their upper triangle"> {
  let description = [{ From the first leading minor that is not positive on, the diagonal is NaN. }];
  let example = [{ %y = dyn.cholesky %square : tensor<2x2xf64> -> tensor<2x2xf64> }];
}

def Dyn_SubstituteOp : Dyn_ManyInputOp<"substitute", "Solves lower triangular systems in f64",
    "$system `,` $right (`unit` $unit^)?"> {
  let description = [{ Only the lower triangle of the system counts. With `unit`, its diagonal counts as ones. }];
  let arguments = (ins Dyn_Tensor:$system, Dyn_Tensor:$right, UnitAttr:$unit);
  let example = [{ %y = dyn.substitute %square, %square unit : (tensor<2x2xf64>, tensor<2x2xf64>) -> tensor<2x2xf64> }];
}

def Dyn_OrthogonalizeOp : Dyn_OneInputOp<"orthogonalize", "Rotates pairs of rows of f64 matrices until all are orthogonal",
    "$input (`followers` $followers^)?"> {
  let description = [{
    The rows' lengths are then the singular values, in any order. With `followers`, the last columns, as many as there are
    rows, are rotated too but count for nothing.
  }];
  let arguments = (ins Dyn_Tensor:$input, UnitAttr:$followers);
  let example = [{ %y = dyn.orthogonalize %square : tensor<2x2xf64> -> tensor<2x2xf64> }];
}

def Dyn_SingularValuesOp : Dyn_OneInputOp<"singular_values", "The singular values of f64 matrices, as a row each"> {
  let description = [{ The greatest comes first. They are NaN if the matrix has a number that is not finite. }];
  let example = [{ %y = dyn.singular_values %square : tensor<2x2xf64> -> tensor<1x2xf64> }];
}

def Dyn_MatmulOp : Dyn_ManyInputOp<"matmul", "Matrix products over equal leading axes", "$lhs `,` $rhs"> {
  let arguments = (ins Dyn_Tensor:$lhs, Dyn_Tensor:$rhs);
  let example = [{ %y = dyn.matmul %t, %t : (tensor<2x2x2xf32>, tensor<2x2x2xf32>) -> tensor<2x2x2xf32> }];
}

def Dyn_WideMatmulOp : Dyn_ManyInputOp<"wide_matmul", "The f32 product of two bf16 matrices", "$lhs `,` $rhs"> {
  let description = [{ `--round-products` makes it. A subnormal operand or sum may be taken for zero. }];
  let arguments = (ins Dyn_Tensor:$lhs, Dyn_Tensor:$rhs);
  let example = [{ %y = dyn.wide_matmul %h, %h : (tensor<2x2xbf16>, tensor<2x2xbf16>) -> tensor<2x2xf32> }];
}

def Dyn_Int8MatmulOp : Dyn_ManyInputOp<"int8_matmul", "Products of f32 matrices, with the left one rounded to 8 bits",
    "$lhs `,` $rhs `block` $block"> {
  let description = [{
    Each `block` of a row is rounded to whole multiples of 1/127 of its largest magnitude, or with `{unscaled}` to whole
    numbers from -128 to 127. A NaN or an infinity makes the row's results NaN. `--round-products` makes it.
  }];
  let arguments = (ins Dyn_Tensor:$lhs, Dyn_Tensor:$rhs, I64Attr:$block);
  let example = [{
    %y = dyn.int8_matmul %t, %t block 32 : (tensor<2x2x2xf32>, tensor<2x2x2xf32>) -> tensor<2x2x2xf32>
  }];
}

def Dyn_WinogradOp : Dyn_ManyInputOp<"winograd",
    "A 3x3 convolution of [batch, height, width, in], whose filter is transformed to [16, in, out]",
    "$input `,` $filter `padding` $padding"> {
  let description = [{
    `--use-winograd` makes it, for a CPU. The padding is the zeros above, below, to the left and to the right.
  }];
  let arguments = (ins Dyn_Tensor:$input, Dyn_Tensor:$filter, DenseI64ArrayAttr:$padding);
  let example = [{
    %y = dyn.winograd %image, %filter padding [1, 1, 1, 1] : (tensor<1x16x4x1xf32>, tensor<16x1x1xf32>) ->
    tensor<1x16x4x1xf32>
  }];
}

def Dyn_ConvOp : Dyn_ManyInputOp<"conv",
    "Unpadded cross-correlation of [batch, in, spatial...] with [out, in/groups, kernel...]",
    "$input `,` $filter `strides` $strides `dilations` $dilations `groups` $groups"> {
  let arguments = (ins Dyn_Tensor:$input, Dyn_Tensor:$filter, DenseI64ArrayAttr:$strides,
                       DenseI64ArrayAttr:$dilations, I64Attr:$groups);
  let example = [{
    %y = dyn.conv %t, %t strides [1] dilations [1] groups 1 : (tensor<2x2x2xf32>, tensor<2x2x2xf32>) ->
    tensor<2x2x1xf32>
  }];
}

def Dyn_DepthwiseConvOp : Dyn_ManyInputOp<"depthwise_conv",
    "Unpadded cross-correlation of each channel of [batch, spatial..., in] with [kernel..., in*multiplier]",
    "$input `,` $filter `strides` $strides `dilations` $dilations `multiplier` $multiplier"> {
  let description = [{
    `--expand-conv` makes it. With a filter of [kernel..., width, in*multiplier], the input's channels come in groups of
    that fixed width, and each result channel reads all of its group.
  }];
  let arguments = (ins Dyn_Tensor:$input, Dyn_Tensor:$filter, DenseI64ArrayAttr:$strides,
                       DenseI64ArrayAttr:$dilations, I64Attr:$multiplier);
  let example = [{
    %y = dyn.depthwise_conv %image, %filter strides [1, 1] dilations [1, 1] multiplier 1 : (tensor<1x16x4x1xf32>,
    tensor<16x1x1xf32>) -> tensor<1x1x4x1xf32>
  }];
}

def Dyn_AttentionOp : Dyn_ManyInputOp<"attention", "softmax(scale * query key^T + mask) value",
    "$inputs `scale` $scale (`causal` $causal^)? (`after_cache` $after_cache^)? (`unguarded` $unguarded^)?"> {
  let description = [{
    The operands are query, key, value and an optional mask: i1 (true attends) or added to the scores. `causal` lets
    query i see keys 0 to i. With `after_cache` too, the queries are the last positions, so the last sees every key.
    A query whose scores are all -inf gives zeros, or NaN when `unguarded`. With `{nan_guarded}`, one that has a score of
    NaN or +inf gives zeros too.
  }];
  let arguments = (ins Variadic<Dyn_Tensor>:$inputs, F64Attr:$scale, UnitAttr:$causal, UnitAttr:$unguarded,
    UnitAttr:$after_cache);
  let useCustomPropertiesEncoding = 1;
  let example = [{
    %y = dyn.attention %m, %m, %m scale 0.5 causal : (tensor<2x3xf32>, tensor<2x3xf32>, tensor<2x3xf32>) ->
    tensor<2x3xf32>
  }];
}

def Dyn_AttentionGradientOp : Dyn_ManyInputOp<"attention_gradient",
    "The gradients of an attention's query, key and value, one below the other",
    "$inputs `scale` $scale (`causal` $causal^)?"> {
  let description = [{
    The operands are query, key, value, the gradient of the attention's result and an optional mask. The first four
    have rows of one length.
  }];
  let arguments = (ins Variadic<Dyn_Tensor>:$inputs, F64Attr:$scale, UnitAttr:$causal);
  let example = [{
    %y = dyn.attention_gradient %m, %m, %m, %m scale 0.5 causal :
    (tensor<2x3xf32>, tensor<2x3xf32>, tensor<2x3xf32>, tensor<2x3xf32>) -> tensor<6x3xf32>
  }];
}

class Dyn_WithDropoutOp<string name, string text> :
    Dyn_ManyInputOp<name, text, "$inputs `scale` $scale `rate` $rate (`causal` $causal^)?"> {
  let arguments = (ins Variadic<Dyn_Tensor>:$inputs, F64Attr:$scale, F64Attr:$rate, UnitAttr:$causal);
}

def Dyn_DropoutAttentionOp : Dyn_WithDropoutOp<"dropout_attention", "Attention with dropout on its weights"> {
  let description = [{
    The operands are query, key and value, with rows of one length, an i64 seed for each query and an optional mask. The
    weight of key j is kept if the low 24 bits of `dyn.random` of the seed and j are below (1 - rate) * 2^24, rounded.
    It is then divided by 1 - rate.
  }];
  let example = [{
    %y = dyn.dropout_attention %m, %m, %m, %i scale 0.5 rate 0.1 causal :
    (tensor<2x3xf32>, tensor<2x3xf32>, tensor<2x3xf32>, tensor<2xi64>) -> tensor<2x3xf32>
  }];
}

def Dyn_DropoutAttentionGradientOp : Dyn_WithDropoutOp<"dropout_attention_gradient",
    "What `dyn.attention_gradient` is, for `dyn.dropout_attention`"> {
  let description = [{
    The operands are query, key, value, the gradient of the attention's result, the seeds and an optional mask.
  }];
  let example = [{
    %y = dyn.dropout_attention_gradient %m, %m, %m, %m, %i scale 0.5 rate 0.1 :
    (tensor<2x3xf32>, tensor<2x3xf32>, tensor<2x3xf32>, tensor<2x3xf32>, tensor<2xi64>) -> tensor<6x3xf32>
  }];
}

//===--- Ragged: sequence i is the rows from offsets[i] to offsets[i + 1]. A bad offset fails the run ---===//

def Dyn_RaggedAttentionOp : Dyn_ManyInputOp<"ragged_attention", "Attention within each of several sequences",
    "$inputs `scale` $scale (`causal` $causal^)? (`after_cache` $after_cache^)? (`unguarded` $unguarded^)?"> {
  let description = [{
    The operands are query, key, value, the queries' offsets, the keys' offsets and an optional mask. The mask has one
    more leading axis, for the sequences, each of which reads its top left corner. A query in no sequence gives zeros.
  }];
  let arguments = (ins Variadic<Dyn_Tensor>:$inputs, F64Attr:$scale, UnitAttr:$causal, UnitAttr:$unguarded,
    UnitAttr:$after_cache);
  let example = [{
    %y = dyn.ragged_attention %m, %m, %m, %i, %i scale 0.5 : (tensor<2x3xf32>, tensor<2x3xf32>, tensor<2x3xf32>,
    tensor<2xi64>, tensor<2xi64>) -> tensor<2x3xf32>
  }];
}

def Dyn_RaggedReduceOp : Dyn_ManyInputOp<"ragged_reduce",
    "Reduces each sequence of the first axis, as `reduce` does",
    "custom<Word>($combiner) $input `,` $offsets"> {
  let arguments = (ins Dyn_Tensor:$input, Dyn_Tensor:$offsets, StrAttr:$combiner);
  let example = [{ %y = dyn.ragged_reduce add %m, %i : (tensor<2x3xf32>, tensor<2xi64>) -> tensor<1x3xf32> }];
}

//===--- Indexing: i64 tensors of one shape index the leading axes. An index out of range fails the run ---===//

def Dyn_GatherOp : Dyn_ManyInputOp<"gather", "Reads at indices; with `wrap`, negative ones count from the end",
    "$source `[` $indices `]` (`wrap` $wrap^)?"> {
  let arguments = (ins Dyn_Tensor:$source, Variadic<Dyn_Tensor>:$indices, UnitAttr:$wrap);
  let example = [{ %y = dyn.gather %m[%i] : (tensor<2x3xf32>, tensor<2xi64>) -> tensor<2x3xf32> }];
}

def Dyn_ScatterOp : Dyn_ManyInputOp<"scatter",
    "A copy of the base with updates written, or combined, at indices, in row-major order",
    "$updates `into` $base `[` $indices `]` (`by` custom<Word>($combiner)^)? (`wrap` $wrap^)?"> {
  let arguments = (ins Dyn_Tensor:$updates, Dyn_Tensor:$base, Variadic<Dyn_Tensor>:$indices,
                       OptionalAttr<StrAttr>:$combiner, UnitAttr:$wrap);
  let example = [{
    %y = dyn.scatter %m into %m[%i] by add : (tensor<2x3xf32>, tensor<2x3xf32>, tensor<2xi64>) -> tensor<2x3xf32>
  }];
}

//===--- Data-dependent sizes and checks ---===//

def Dyn_ItemOp : Dyn_Op<"item"> {
  let summary = "Binds a new dim to an i64 scalar. The run fails if it breaks the dim's constraint or `max`";
  let arguments = (ins Dyn_Tensor:$input, StrAttr:$dim, OptionalAttr<StrAttr>:$max);
  let assemblyFormat = "$input `as` $dim (`max` $max^)? attr-dict `:` type($input)";
  let example = [{ dyn.item %s as "u" max "n" : tensor<i64> }];
}

def Dyn_AssertOp : Dyn_Op<"assert"> {
  let summary = "Fails the run unless a claim about dims holds. Later ops may rely on it";
  let arguments = (ins StrAttr:$claim, StrAttr:$message);
  let assemblyFormat = "$claim `,` $message attr-dict";
  let example = [{ dyn.assert "n % 2 == 0", "the length must be even" }];
}

def Dyn_RequireOp : Dyn_Op<"require"> {
  let summary = "Fails the run unless an i1 scalar is true";
  let arguments = (ins Dyn_Tensor:$condition, StrAttr:$message);
  let assemblyFormat = "$condition `,` $message attr-dict `:` type($condition)";
  let example = [{ dyn.require %flag, "the data must be ready" : tensor<i1> }];
}

def Dyn_CustomOp : Dyn_Op<"custom", [DeclareOpInterfaceMethods<MemoryEffectsOpInterface>]> {
  let summary = "An outside op, known by its annotation alone. Each size that it decides is a new dim";
  let arguments = (ins Variadic<Dyn_Tensor>:$inputs, StrAttr:$callee, StrAttr:$annotation,
                       OptionalAttr<DictionaryAttr>:$kwargs, UnitAttr:$effects);
  let results = (outs Variadic<Dyn_Tensor>:$outputs);
  let assemblyFormat = [{
    $callee `(` $inputs `)` $annotation (`with` $kwargs^)? attr-dict `:` functional-type(operands, results)
  }];
  let example = [{ %y = dyn.custom "gelu"(%v) "* -> *" : (tensor<6xf32>) -> tensor<6xf32> }];
}

//===--- Regions ---===//

def Dyn_YieldOp : Dyn_Op<"yield", [Pure, Terminator, ParentOneOf<["IfOp", "WhileOp", "GroupOp"]>]> {
  let summary = "Ends a region with its results";
  let arguments = (ins Variadic<Dyn_Tensor>:$values);
  let assemblyFormat = "attr-dict ($values^ `:` type($values))?";
  let example = [{ dyn.if %flag : tensor<i1> { dyn.yield } else { dyn.yield } }];
}

def Dyn_IfOp : Dyn_Op<"if"> {
  let summary = "Runs one of two regions, by an i1 scalar or by a claim that each branch may then rely on";
  let description = [{ Where the branches yield different sizes, the result's size is a new dim. }];
  let arguments = (ins Optional<Dyn_Tensor>:$condition, OptionalAttr<StrAttr>:$claim);
  let results = (outs Variadic<Dyn_Tensor>:$outputs);
  let regions = (region SizedRegion<1>:$then_region, SizedRegion<1>:$else_region);
  let assemblyFormat = [{
    ($condition^ `:` type($condition))? (`holds` $claim^)? (`->` `(` type($outputs)^ `)`)?
    $then_region `else` $else_region attr-dict
  }];
  let example = [{
    %y = dyn.if holds "n > 4" -> (tensor<6xf32>) { dyn.yield %v : tensor<6xf32> } else { dyn.yield %v :
    tensor<6xf32> }
  }];
}

def Dyn_WhileOp : Dyn_Op<"while"> {
  let summary = "Repeats the body while the test yields true. Carried values keep their shapes";
  let arguments = (ins Variadic<Dyn_Tensor>:$inputs);
  let results = (outs Variadic<Dyn_Tensor>:$outputs);
  let regions = (region SizedRegion<1>:$test, SizedRegion<1>:$body);
  let assemblyFormat = "$inputs `:` functional-type(operands, results) $test `do` $body attr-dict";
  let example = [{
    %y = dyn.while %flag : (tensor<i1>) -> tensor<i1> { ^bb0(%a: tensor<i1>): dyn.yield %a : tensor<i1> } do {
    ^bb0(%a: tensor<i1>): %b = dyn.not %a : tensor<i1> dyn.yield %b : tensor<i1> }
  }];
}

def Dyn_GroupOp : Dyn_Op<"group", [IsolatedFromAbove, NoMemoryEffect]> {
  let summary = "Ops that run as one kernel, which writes a buffer for each result";
  let arguments = (ins Variadic<Dyn_Tensor>:$inputs);
  let results = (outs Variadic<Dyn_Tensor>:$outputs);
  let regions = (region SizedRegion<1>:$body);
  let assemblyFormat = "$inputs attr-dict `:` functional-type(operands, results) $body";
  let example = [{
    %y = dyn.group %v : (tensor<6xf32>) -> tensor<6xf32> { ^bb0(%a: tensor<6xf32>): %b = dyn.exp %a : tensor<6xf32>
    dyn.yield %b : tensor<6xf32> }
  }];
}
