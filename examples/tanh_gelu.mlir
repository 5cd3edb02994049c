// Replaces each exact GELU by its tanh approximation:
//
//     dynopt model.pt2 --replace examples/tanh_gelu.mlir -o model.dynx

!v = tensor<?xf32, #dyn.shape<[n]>>

func.func @gelu(%x: !v) -> !v attributes {dyn.any_rank} {
  %half = dyn.constant dense<0.5> : tensor<f32>
  %halves = dyn.broadcast %half : tensor<f32> -> !v
  %root_half = dyn.constant dense<0.707106769> : tensor<f32>
  %root_halves = dyn.broadcast %root_half : tensor<f32> -> !v
  %one = dyn.constant dense<1.0> : tensor<f32>
  %ones = dyn.broadcast %one : tensor<f32> -> !v

  %scaled = dyn.mul %x, %root_halves : !v
  %erf = dyn.erf %scaled : !v
  %gate = dyn.add %erf, %ones : !v
  %halved = dyn.mul %x, %halves : !v
  %result = dyn.mul %halved, %gate : !v
  return %result : !v
}

// x / (1 + exp(-2u)) is x/2 * (1 + tanh(u)), where u = sqrt(2/pi) * (x + 0.044715 x^3).
func.func @tanh_gelu(%x: !v) -> !v attributes {dyn.replaces = "gelu"} {
  %linear = dyn.constant dense<-1.59576912> : tensor<f32>
  %linears = dyn.broadcast %linear : tensor<f32> -> !v
  %cubic = dyn.constant dense<-0.0713548163> : tensor<f32>
  %cubics = dyn.broadcast %cubic : tensor<f32> -> !v
  %one = dyn.constant dense<1.0> : tensor<f32>
  %ones = dyn.broadcast %one : tensor<f32> -> !v

  %square = dyn.mul %x, %x : !v
  %term = dyn.mul %square, %cubics : !v
  %slope = dyn.add %term, %linears : !v
  %exponent = dyn.mul %x, %slope : !v
  %power = dyn.exp %exponent : !v
  %divisor = dyn.add %power, %ones : !v
  %result = dyn.div %x, %divisor : !v
  return %result : !v
}
