"""Prints a function in which each size is the last one plus a hundred new terms."""

TENSOR = "tensor<?xf32>"

print(f"func.func @main(%v0: tensor<?xf32, #dyn.shape<[n]>>, %fill: tensor<f32>) -> {TENSOR} {{")
source = "tensor<?xf32, #dyn.shape<[n]>>"
for step in range(40):
    extra = " + ".join(f"n*n//{1000 + 2 * (100 * step + term)}" for term in range(100))
    print(f'%v{step + 1} = dyn.pad %v{step}, %fill axis 0 before "0" after "{extra}"')
    print(f"    : ({source}, tensor<f32>) -> {TENSOR}")
    source = TENSOR
print(f"return %v40 : {TENSOR}\n}}")
