func.func @constant() {
  %y = dyn.constant dense<[1.0, 2.5]> : tensor<2xf32>
  return
}
func.func @weight() {
  %y = dyn.weight "fc.bias" : tensor<6xf32>
  return
}
func.func @size(%x: tensor<?xf32, #dyn.shape<[n]>>) {
  %y = dyn.size "2*n + 1" : tensor<i64>
  return
}
func.func @iota(%x: tensor<?xf32, #dyn.shape<[n]>>) {
  %y = dyn.iota : tensor<?xi64, #dyn.shape<[n]>>
  return
}
func.func @acos(%v: tensor<6xf32>) {
  %y = dyn.acos %v : tensor<6xf32>
  return
}
func.func @acosh(%v: tensor<6xf32>) {
  %y = dyn.acosh %v : tensor<6xf32>
  return
}
func.func @asin(%v: tensor<6xf32>) {
  %y = dyn.asin %v : tensor<6xf32>
  return
}
func.func @asinh(%v: tensor<6xf32>) {
  %y = dyn.asinh %v : tensor<6xf32>
  return
}
func.func @atan(%v: tensor<6xf32>) {
  %y = dyn.atan %v : tensor<6xf32>
  return
}
func.func @atanh(%v: tensor<6xf32>) {
  %y = dyn.atanh %v : tensor<6xf32>
  return
}
func.func @ceil(%v: tensor<6xf32>) {
  %y = dyn.ceil %v : tensor<6xf32>
  return
}
func.func @cos(%v: tensor<6xf32>) {
  %y = dyn.cos %v : tensor<6xf32>
  return
}
func.func @cosh(%v: tensor<6xf32>) {
  %y = dyn.cosh %v : tensor<6xf32>
  return
}
func.func @erf(%v: tensor<6xf32>) {
  %y = dyn.erf %v : tensor<6xf32>
  return
}
func.func @erfc(%v: tensor<6xf32>) {
  %y = dyn.erfc %v : tensor<6xf32>
  return
}
func.func @exp(%v: tensor<6xf32>) {
  %y = dyn.exp %v : tensor<6xf32>
  return
}
func.func @expm1(%v: tensor<6xf32>) {
  %y = dyn.expm1 %v : tensor<6xf32>
  return
}
func.func @floor(%v: tensor<6xf32>) {
  %y = dyn.floor %v : tensor<6xf32>
  return
}
func.func @lgamma(%v: tensor<6xf32>) {
  %y = dyn.lgamma %v : tensor<6xf32>
  return
}
func.func @log10(%v: tensor<6xf32>) {
  %y = dyn.log10 %v : tensor<6xf32>
  return
}
func.func @log1p(%v: tensor<6xf32>) {
  %y = dyn.log1p %v : tensor<6xf32>
  return
}
func.func @log2(%v: tensor<6xf32>) {
  %y = dyn.log2 %v : tensor<6xf32>
  return
}
func.func @log(%v: tensor<6xf32>) {
  %y = dyn.log %v : tensor<6xf32>
  return
}
func.func @rsqrt(%v: tensor<6xf32>) {
  %y = dyn.rsqrt %v : tensor<6xf32>
  return
}
func.func @sin(%v: tensor<6xf32>) {
  %y = dyn.sin %v : tensor<6xf32>
  return
}
func.func @sinh(%v: tensor<6xf32>) {
  %y = dyn.sinh %v : tensor<6xf32>
  return
}
func.func @sqrt(%v: tensor<6xf32>) {
  %y = dyn.sqrt %v : tensor<6xf32>
  return
}
func.func @tan(%v: tensor<6xf32>) {
  %y = dyn.tan %v : tensor<6xf32>
  return
}
func.func @tanh(%v: tensor<6xf32>) {
  %y = dyn.tanh %v : tensor<6xf32>
  return
}
func.func @trunc(%v: tensor<6xf32>) {
  %y = dyn.trunc %v : tensor<6xf32>
  return
}
func.func @atan2(%v: tensor<6xf32>) {
  %y = dyn.atan2 %v, %v : tensor<6xf32>
  return
}
func.func @copysign(%v: tensor<6xf32>) {
  %y = dyn.copysign %v, %v : tensor<6xf32>
  return
}
func.func @hypot(%v: tensor<6xf32>) {
  %y = dyn.hypot %v, %v : tensor<6xf32>
  return
}
func.func @nextafter(%v: tensor<6xf32>) {
  %y = dyn.nextafter %v, %v : tensor<6xf32>
  return
}
func.func @round(%v: tensor<6xf32>) {
  %y = dyn.round %v : tensor<6xf32>
  return
}
func.func @neg(%v: tensor<6xf32>) {
  %y = dyn.neg %v : tensor<6xf32>
  return
}
func.func @abs(%v: tensor<6xf32>) {
  %y = dyn.abs %v : tensor<6xf32>
  return
}
func.func @not(%i: tensor<2xi64>) {
  %y = dyn.not %i : tensor<2xi64>
  return
}
func.func @add(%v: tensor<6xf32>) {
  %y = dyn.add %v, %v : tensor<6xf32>
  return
}
func.func @sub(%v: tensor<6xf32>) {
  %y = dyn.sub %v, %v : tensor<6xf32>
  return
}
func.func @mul(%v: tensor<6xf32>) {
  %y = dyn.mul %v, %v : tensor<6xf32>
  return
}
func.func @div(%v: tensor<6xf32>) {
  %y = dyn.div %v, %v : tensor<6xf32>
  return
}
func.func @rem(%v: tensor<6xf32>) {
  %y = dyn.rem %v, %v : tensor<6xf32>
  return
}
func.func @pow(%v: tensor<6xf32>) {
  %y = dyn.pow %v, %v : tensor<6xf32>
  return
}
func.func @max(%v: tensor<6xf32>) {
  %y = dyn.max %v, %v : tensor<6xf32>
  return
}
func.func @min(%v: tensor<6xf32>) {
  %y = dyn.min %v, %v : tensor<6xf32>
  return
}
func.func @and(%i: tensor<2xi64>) {
  %y = dyn.and %i, %i : tensor<2xi64>
  return
}
func.func @or(%i: tensor<2xi64>) {
  %y = dyn.or %i, %i : tensor<2xi64>
  return
}
func.func @xor(%i: tensor<2xi64>) {
  %y = dyn.xor %i, %i : tensor<2xi64>
  return
}
func.func @shl(%i: tensor<2xi64>) {
  %y = dyn.shl %i, %i : tensor<2xi64>
  return
}
func.func @shr(%i: tensor<2xi64>) {
  %y = dyn.shr %i, %i : tensor<2xi64>
  return
}
func.func @eq(%s: tensor<i64>) {
  %y = dyn.eq %s, %s : (tensor<i64>, tensor<i64>) -> tensor<i1>
  return
}
func.func @ge(%s: tensor<i64>) {
  %y = dyn.ge %s, %s : (tensor<i64>, tensor<i64>) -> tensor<i1>
  return
}
func.func @gt(%s: tensor<i64>) {
  %y = dyn.gt %s, %s : (tensor<i64>, tensor<i64>) -> tensor<i1>
  return
}
func.func @le(%s: tensor<i64>) {
  %y = dyn.le %s, %s : (tensor<i64>, tensor<i64>) -> tensor<i1>
  return
}
func.func @lt(%s: tensor<i64>) {
  %y = dyn.lt %s, %s : (tensor<i64>, tensor<i64>) -> tensor<i1>
  return
}
func.func @ne(%s: tensor<i64>) {
  %y = dyn.ne %s, %s : (tensor<i64>, tensor<i64>) -> tensor<i1>
  return
}
func.func @select(%s: tensor<i64>, %flag: tensor<i1>) {
  %y = dyn.select %flag, %s, %s : (tensor<i1>, tensor<i64>, tensor<i64>) -> tensor<i64>
  return
}
func.func @cast(%v: tensor<6xf32>) {
  %y = dyn.cast %v : tensor<6xf32> -> tensor<6xf16>
  return
}
func.func @bitcast(%v: tensor<6xf32>) {
  %y = dyn.bitcast %v : tensor<6xf32> -> tensor<6xi32>
  return
}
func.func @broadcast(%v: tensor<6xf32>) {
  %y = dyn.broadcast %v : tensor<6xf32> -> tensor<4x6xf32>
  return
}
func.func @reshape(%v: tensor<6xf32>) {
  %y = dyn.reshape %v : tensor<6xf32> -> tensor<2x3xf32>
  return
}
func.func @transpose(%m: tensor<2x3xf32>) {
  %y = dyn.transpose %m [1, 0] : tensor<2x3xf32> -> tensor<3x2xf32>
  return
}
func.func @slice(%v: tensor<6xf32>) {
  %y = dyn.slice %v axis 0 from "1" step 2 : tensor<6xf32> -> tensor<3xf32>
  return
}
func.func @window(%v: tensor<6xf32>) {
  %y = dyn.window %v axis 0 size "3" stride 1 dilation 1 : tensor<6xf32> -> tensor<4x3xf32>
  return
}
func.func @pad(%i: tensor<2xi64>, %s: tensor<i64>) {
  %y = dyn.pad %i, %s axis 0 before "1" after "0" : (tensor<2xi64>, tensor<i64>) -> tensor<3xi64>
  return
}
func.func @concat(%v: tensor<6xf32>) {
  %y = dyn.concat %v, %v axis 0 : (tensor<6xf32>, tensor<6xf32>) -> tensor<12xf32>
  return
}
func.func @reduce(%m: tensor<2x3xf32>) {
  %y = dyn.reduce add %m axes [1] : tensor<2x3xf32> -> tensor<2xf32>
  return
}
func.func @scan(%v: tensor<6xf32>) {
  %y = dyn.scan add %v : tensor<6xf32> -> tensor<6xf32>
  return
}
func.func @argsort(%v: tensor<6xf32>) {
  %y = dyn.argsort %v descending : tensor<6xf32> -> tensor<6xi64>
  return
}
func.func @matmul(%t: tensor<2x2x2xf32>) {
  %y = dyn.matmul %t, %t : (tensor<2x2x2xf32>, tensor<2x2x2xf32>) -> tensor<2x2x2xf32>
  return
}
func.func @wide_matmul(%h: tensor<2x2xbf16>) {
  %y = dyn.wide_matmul %h, %h : (tensor<2x2xbf16>, tensor<2x2xbf16>) -> tensor<2x2xf32>
  return
}
func.func @winograd(%image: tensor<1x16x4x1xf32>, %filter: tensor<16x1x1xf32>) {
  %y = dyn.winograd %image, %filter padding [1, 1, 1, 1] : (tensor<1x16x4x1xf32>, tensor<16x1x1xf32>) -> tensor<1x16x4x1xf32>
  return
}
func.func @conv(%t: tensor<2x2x2xf32>) {
  %y = dyn.conv %t, %t strides [1] dilations [1] groups 1 : (tensor<2x2x2xf32>, tensor<2x2x2xf32>) -> tensor<2x2x1xf32>
  return
}
func.func @attention(%m: tensor<2x3xf32>) {
  %y = dyn.attention %m, %m, %m scale 0.5 causal : (tensor<2x3xf32>, tensor<2x3xf32>, tensor<2x3xf32>) -> tensor<2x3xf32>
  return
}
func.func @gather(%m: tensor<2x3xf32>, %i: tensor<2xi64>) {
  %y = dyn.gather %m[%i] : (tensor<2x3xf32>, tensor<2xi64>) -> tensor<2x3xf32>
  return
}
func.func @scatter(%m: tensor<2x3xf32>, %i: tensor<2xi64>) {
  %y = dyn.scatter %m into %m[%i] by add : (tensor<2x3xf32>, tensor<2x3xf32>, tensor<2xi64>) -> tensor<2x3xf32>
  return
}
func.func @item(%s: tensor<i64>, %x: tensor<?xf32, #dyn.shape<[n]>>) {
  dyn.item %s as "u" max "n" : tensor<i64>
  return
}
func.func @assert(%x: tensor<?xf32, #dyn.shape<[n]>>) {
  dyn.assert "n % 2 == 0", "the length must be even"
  return
}
func.func @require(%flag: tensor<i1>) {
  dyn.require %flag, "the data must be ready" : tensor<i1>
  return
}
func.func @custom(%v: tensor<6xf32>) {
  %y = dyn.custom "gelu"(%v) "* -> *" : (tensor<6xf32>) -> tensor<6xf32>
  return
}
func.func @yield(%flag: tensor<i1>) {
  dyn.if %flag : tensor<i1> { dyn.yield } else { dyn.yield }
  return
}
func.func @if(%v: tensor<6xf32>, %x: tensor<?xf32, #dyn.shape<[n]>>) {
  %y = dyn.if holds "n > 4" -> (tensor<6xf32>) { dyn.yield %v : tensor<6xf32> } else { dyn.yield %v : tensor<6xf32> }
  return
}
func.func @while(%flag: tensor<i1>) {
  %y = dyn.while %flag : (tensor<i1>) -> tensor<i1> { ^bb0(%a: tensor<i1>): dyn.yield %a : tensor<i1> } do { ^bb0(%a: tensor<i1>): %b = dyn.not %a : tensor<i1> dyn.yield %b : tensor<i1> }
  return
}
func.func @group(%v: tensor<6xf32>) {
  %y = dyn.group %v : (tensor<6xf32>) -> tensor<6xf32> { ^bb0(%a: tensor<6xf32>): %b = dyn.exp %a : tensor<6xf32> dyn.yield %b : tensor<6xf32> }
  return
}
func.func @flags(%m: tensor<2x3xf32>) {
  %0 = dyn.attention %m, %m, %m scale 0.5 : (tensor<2x3xf32>, tensor<2x3xf32>, tensor<2x3xf32>) -> tensor<2x3xf32>
  %1 = dyn.attention %m, %m, %m scale 0.5 unguarded : (tensor<2x3xf32>, tensor<2x3xf32>, tensor<2x3xf32>) -> tensor<2x3xf32>
  %2 = dyn.attention %m, %m, %m scale 0.5 causal unguarded : (tensor<2x3xf32>, tensor<2x3xf32>, tensor<2x3xf32>) -> tensor<2x3xf32>
  return
}
