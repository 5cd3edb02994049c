// RUN: dynopt @file --simplify --match-norms | FileCheck @file
// RUN: sed 's/rms(/main(/' @file | dynopt - --explain | grep -F '0: rms_norm -> f32[n, 3, 8]'

!all = tensor<?x3x8xf32, #dyn.shape<[n, 3, 8]>>
!rows = tensor<?x3xf32, #dyn.shape<[n, 3]>>
!column = tensor<?x3x1xf32, #dyn.shape<[n, 3, 1]>>

// CHECK-LABEL: @rms
// CHECK:       %[[ROOT:.*]] = dyn.sqrt
// CHECK:       %[[RECIPROCAL:.*]] = dyn.div %{{.*}}, %[[ROOT]] : tensor<?x3x1xf32
// CHECK-NEXT:  %[[FACTOR:.*]] = dyn.broadcast %[[RECIPROCAL]]
// CHECK-NEXT:  %[[RESULT:.*]] = dyn.mul %arg0, %[[FACTOR]]
// CHECK-NEXT:  return %[[RESULT]]
func.func @rms(%x: !all, %count: !rows) -> !all {
  %squares = dyn.mul %x, %x : !all
  %total = dyn.reduce add %squares axes [2] : !all -> !rows
  %mean = dyn.div %total, %count : !rows
  %column = dyn.reshape %mean : !rows -> !column
  %scalar = dyn.constant dense<1.0e-5> : tensor<f32>
  %epsilon = dyn.broadcast %scalar : tensor<f32> -> !column
  %shifted = dyn.add %epsilon, %column : !column
  %root = dyn.sqrt %shifted : !column
  %divisor = dyn.broadcast %root : !column -> !all
  %result = dyn.div %x, %divisor : !all
  return %result : !all
}

// The reciprocal of an unknown epsilon could overflow.
// CHECK-LABEL: @unknown_epsilon
// CHECK:       %[[RESULT:.*]] = dyn.div %arg0
// CHECK-NEXT:  return %[[RESULT]]
func.func @unknown_epsilon(%x: !all, %count: !rows, %epsilon: !rows) -> !all {
  %squares = dyn.mul %x, %x : !all
  %total = dyn.reduce add %squares axes [2] : !all -> !rows
  %mean = dyn.div %total, %count : !rows
  %root = dyn.sqrt %mean : !rows
  %deviation = dyn.add %root, %epsilon : !rows
  %column = dyn.reshape %deviation : !rows -> !column
  %divisor = dyn.broadcast %column : !column -> !all
  %result = dyn.div %x, %divisor : !all
  return %result : !all
}
