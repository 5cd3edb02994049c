func.func @main() -> (tensor<2xui16>, tensor<2xf64>, tensor<2x1xf32>, tensor<2x1xf32>) {
  %top = dyn.constant dense<[18446744073709551615, 7]> : tensor<2xui64>
  %divisors = dyn.constant dense<[4294967296, 2]> : tensor<2xui64>
  %quotients = dyn.div %top, %divisors : tensor<2xui64>
  %words = dyn.cast %quotients : tensor<2xui64> -> tensor<2xui32>
  %halves = dyn.cast %words : tensor<2xui32> -> tensor<2xui16>
  %floats = dyn.cast %words : tensor<2xui32> -> tensor<2xf64>
  %queries = dyn.constant dense<[[0.0], [0x7FC00000]]> : tensor<2x1xf32>
  %rows = dyn.constant dense<[[1.4], [300.0]]> : tensor<2x1xf32>
  %mixed = dyn.attention %queries, %rows, %rows scale 1.0 {nan_guarded} :
      (tensor<2x1xf32>, tensor<2x1xf32>, tensor<2x1xf32>) -> tensor<2x1xf32>
  %two = dyn.constant dense<[[2.0]]> : tensor<1x1xf32>
  %doubled = dyn.int8_matmul %rows, %two block 32 {unscaled} : (tensor<2x1xf32>, tensor<1x1xf32>) -> tensor<2x1xf32>
  return %halves, %floats, %mixed, %doubled : tensor<2xui16>, tensor<2xf64>, tensor<2x1xf32>, tensor<2x1xf32>
}
