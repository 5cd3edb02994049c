!x = tensor<?x8xf32, #dyn.shape<[n, 8]>>
!t = tensor<8x?xf32, #dyn.shape<[8, n]>>
!r = tensor<?xf32, #dyn.shape<[n]>>
func.func @main(%x: !x, %w: tensor<8x8xf32>) -> !r {
  %a = dyn.matmul %x, %w : (!x, tensor<8x8xf32>) -> !x
  %b = dyn.exp %a : !x
  %again = dyn.exp %a : !x
  %c = dyn.add %b, %again : !x
  %t = dyn.transpose %c [1, 0] : !x -> !t
  %back = dyn.transpose %t [1, 0] : !t -> !x
  %d = dyn.log %back : !x
  %e = dyn.tanh %d : !x
  %f = dyn.cos %e : !x
  %g = dyn.mul %f, %x : !x
  %h = dyn.reduce add %g axes [1] : !x -> !r
  return %h : !r
}
