// RUN: dynopt @file --simplify --match-attention | FileCheck @file

!heads = tensor<2x?x4xf32, #dyn.shape<[2, s, 4]>>
!turned = tensor<2x4x?xf32, #dyn.shape<[2, 4, s]>>
!scores = tensor<2x?x?xf32, #dyn.shape<[2, s, s]>>
!rows = tensor<2x?xf32, #dyn.shape<[2, s]>>
!column = tensor<2x?x1xf32, #dyn.shape<[2, s, 1]>>
!mask = tensor<2x?x?xi1, #dyn.shape<[2, s, s]>>
!row_flags = tensor<2x?xi1, #dyn.shape<[2, s]>>
!column_flags = tensor<2x?x1xi1, #dyn.shape<[2, s, 1]>>

// CHECK-LABEL: @scaled_and_filled
// CHECK-NEXT: %[[ATTENDS:.*]] = dyn.not %arg3
// CHECK-NEXT: dyn.attention %arg0, %arg1, %arg2, %[[ATTENDS]] scale 5.000000e-01 unguarded
// CHECK-NEXT: return
func.func @scaled_and_filled(%q: !heads, %k: !heads, %v: !heads, %hidden: !mask) -> !heads {
  %keys = dyn.transpose %k [0, 2, 1] : !heads -> !turned
  %products = dyn.matmul %q, %keys : (!heads, !turned) -> !scores
  %two_scalar = dyn.constant dense<2.0> : tensor<f32>
  %two = dyn.broadcast %two_scalar : tensor<f32> -> !scores
  %lowest_scalar = dyn.constant dense<0xFF800000> : tensor<f32>
  %lowest = dyn.broadcast %lowest_scalar : tensor<f32> -> !scores
  %scaled = dyn.div %products, %two : !scores
  %scores = dyn.select %hidden, %lowest, %scaled : (!mask, !scores, !scores) -> !scores
  %largest = dyn.reduce max %scores axes [2] : !scores -> !rows
  %largest_column = dyn.reshape %largest : !rows -> !column
  %all_largest = dyn.broadcast %largest_column : !column -> !scores
  %exponents = dyn.sub %scores, %all_largest : !scores
  %powers = dyn.exp %exponents : !scores
  %total = dyn.reduce add %powers axes [2] : !scores -> !rows
  %total_column = dyn.reshape %total : !rows -> !column
  %all_totals = dyn.broadcast %total_column : !column -> !scores
  %shares = dyn.div %powers, %all_totals : !scores
  %result = dyn.matmul %shares, %v : (!scores, !heads) -> !heads
  return %result : !heads
}

// CHECK-LABEL: @safe_softmax
// CHECK-NEXT: dyn.attention %arg0, %arg1, %arg2, %arg3 scale 1.000000e+00 :
// CHECK-NEXT: return
func.func @safe_softmax(%q: !heads, %k: !heads, %v: !heads, %attends: !mask) -> !heads {
  %keys = dyn.transpose %k [0, 2, 1] : !heads -> !turned
  %products = dyn.matmul %q, %keys : (!heads, !turned) -> !scores
  %zero_scalar = dyn.constant dense<0.0> : tensor<f32>
  %zero = dyn.broadcast %zero_scalar : tensor<f32> -> !scores
  %lowest_scalar = dyn.constant dense<0xFF800000> : tensor<f32>
  %lowest = dyn.broadcast %lowest_scalar : tensor<f32> -> !scores
  %bias = dyn.select %attends, %zero, %lowest : (!mask, !scores, !scores) -> !scores
  %scores = dyn.add %bias, %products : !scores
  %largest = dyn.reduce max %scores axes [2] : !scores -> !rows
  %largest_column = dyn.reshape %largest : !rows -> !column
  %all_largest = dyn.broadcast %largest_column : !column -> !scores
  %exponents = dyn.sub %scores, %all_largest : !scores
  %powers = dyn.exp %exponents : !scores
  %total = dyn.reduce add %powers axes [2] : !scores -> !rows
  %total_column = dyn.reshape %total : !rows -> !column
  %all_totals = dyn.broadcast %total_column : !column -> !scores
  %shares = dyn.div %powers, %all_totals : !scores
  %shown = dyn.ne %scores, %lowest : (!scores, !scores) -> !mask
  %any = dyn.reduce or %shown axes [2] : !mask -> !row_flags
  %any_column = dyn.reshape %any : !row_flags -> !column_flags
  %all_any = dyn.broadcast %any_column : !column_flags -> !mask
  %safe = dyn.select %all_any, %shares, %zero : (!mask, !scores, !scores) -> !scores
  %result = dyn.matmul %safe, %v : (!scores, !heads) -> !heads
  return %result : !heads
}

// CHECK-LABEL: @shares_are_needed
// CHECK-NOT: dyn.attention
func.func @shares_are_needed(%q: !heads, %k: !heads, %v: !heads) -> (!heads, !scores) {
  %keys = dyn.transpose %k [0, 2, 1] : !heads -> !turned
  %products = dyn.matmul %q, %keys : (!heads, !turned) -> !scores
  %largest = dyn.reduce max %products axes [2] : !scores -> !rows
  %largest_column = dyn.reshape %largest : !rows -> !column
  %all_largest = dyn.broadcast %largest_column : !column -> !scores
  %exponents = dyn.sub %products, %all_largest : !scores
  %powers = dyn.exp %exponents : !scores
  %total = dyn.reduce add %powers axes [2] : !scores -> !rows
  %total_column = dyn.reshape %total : !rows -> !column
  %all_totals = dyn.broadcast %total_column : !column -> !scores
  %shares = dyn.div %powers, %all_totals : !scores
  %result = dyn.matmul %shares, %v : (!scores, !heads) -> !heads
  return %result, %shares : !heads, !scores
}

!positions = tensor<?xi64, #dyn.shape<[s]>>
!position_column = tensor<?x1xi64, #dyn.shape<[s, 1]>>
!grid = tensor<2x?x?xi64, #dyn.shape<[2, s, s]>>

// CHECK-LABEL: @a_triangle_is_causal
// CHECK-NEXT: dyn.attention %arg0, %arg0, %arg0, %arg1 scale 1.000000e+00 causal :
// CHECK-NEXT: return
func.func @a_triangle_is_causal(%x: !heads, %padding: !mask) -> !heads {
  %iota = dyn.iota : !positions
  %iota_column = dyn.reshape %iota : !positions -> !position_column
  %query = dyn.broadcast %iota_column : !position_column -> !grid
  %key = dyn.broadcast %iota : !positions -> !grid
  %triangle = dyn.le %key, %query : (!grid, !grid) -> !mask
  %mask = dyn.and %triangle, %padding : !mask
  %result = dyn.attention %x, %x, %x, %mask scale 1.0 : (!heads, !heads, !heads, !mask) -> !heads
  return %result : !heads
}

!new = tensor<?x4xf32, #dyn.shape<[n, 4]>>
!all = tensor<?x4xf32, #dyn.shape<[n + past, 4]>>
!new_positions = tensor<?xi64, #dyn.shape<[n]>>
!new_column = tensor<?x1xi64, #dyn.shape<[n, 1]>>
!all_positions = tensor<?xi64, #dyn.shape<[n + past]>>
!pairs = tensor<?x?xi64, #dyn.shape<[n, n + past]>>
!seen = tensor<?x?xi1, #dyn.shape<[n, n + past]>>

// CHECK-LABEL: @a_triangle_may_start_after_a_cache
// CHECK-NEXT: dyn.attention %arg0, %arg1, %arg1 scale 1.000000e+00 causal after_cache :
// CHECK-NEXT: return
func.func @a_triangle_may_start_after_a_cache(%q: !new, %k: !all) -> !new
    attributes {dyn.dims = {past = #dyn.dim<max = 4096>}} {
  %iota = dyn.iota : !new_positions
  %past = dyn.size "past" : tensor<i64>
  %start = dyn.broadcast %past : tensor<i64> -> !new_positions
  %positions = dyn.add %iota, %start : !new_positions
  %column = dyn.reshape %positions : !new_positions -> !new_column
  %query = dyn.broadcast %column : !new_column -> !pairs
  %all = dyn.iota : !all_positions
  %key = dyn.broadcast %all : !all_positions -> !pairs
  %mask = dyn.le %key, %query : (!pairs, !pairs) -> !seen
  %result = dyn.attention %q, %k, %k, %mask scale 1.0 : (!new, !all, !all, !seen) -> !new
  return %result : !new
}
