func.func @main() -> (tensor<2x4xf64>, tensor<2x2xf64>, tensor<2x2xf64>, tensor<2x2xf64>, tensor<2x2x2xf64>) {
  %a = dyn.constant dense<[[4.0, 2.0], [8.0, 10.0]]> : tensor<2x2xf64>
  %lu = dyn.lu %a : tensor<2x2xf64> -> tensor<2x4xf64>
  %upper = dyn.cholesky %a : tensor<2x2xf64> -> tensor<2x2xf64>
  %solved = dyn.substitute %a, %a unit : (tensor<2x2xf64>, tensor<2x2xf64>) -> tensor<2x2xf64>
  %rotated = dyn.orthogonalize %a followers : tensor<2x2xf64> -> tensor<2x2xf64>
  %spectra = dyn.fourier %a rows : (tensor<2x2xf64>) -> tensor<2x2x2xf64>
  return %lu, %upper, %solved, %rotated, %spectra
      : tensor<2x4xf64>, tensor<2x2xf64>, tensor<2x2xf64>, tensor<2x2xf64>, tensor<2x2x2xf64>
}
