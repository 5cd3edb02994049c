// The first draws of SplitMix64 from the keys 0 and 1234567, as its authors' own code gives them.
// RUN: dynopt @file -o random.dynx; dynrun random.dynx | FileCheck @file
// RUN: dynopt @file --interpret | FileCheck @file

// CHECK: -2152535657050944081, 7960286522194355700, 6457827717110365317, 3203168211198807973
func.func @main() -> tensor<4xi64> {
  %key = dyn.constant dense<[0, 0, 1234567, 1234567]> : tensor<4xi64>
  %counter = dyn.constant dense<[0, 1, 0, 1]> : tensor<4xi64>
  %bits = dyn.random %key, %counter : tensor<4xi64>
  return %bits : tensor<4xi64>
}
