"""Prints a function with 40 shuffles in a row, and a concat of 600 inputs that are each stored."""

VECTOR = "tensor<60xf32>"

print(f"func.func @main(%x: {VECTOR}) -> ({VECTOR}, tensor<36000xf32>) {{")
value = "%x"
for step in range(40):
    rows = [4, 5, 6][step % 3]
    matrix, turned = f"tensor<{rows}x{60 // rows}xf32>", f"tensor<{60 // rows}x{rows}xf32>"
    print(f"%m{step} = dyn.reshape {value} : {VECTOR} -> {matrix}")
    print(f"%t{step} = dyn.transpose %m{step} [1, 0] : {matrix} -> {turned}")
    print(f"%v{step} = dyn.reshape %t{step} : {turned} -> {VECTOR}")
    value = f"%v{step}"
parts = ["%x"]
for step in range(599):
    print(f"%p{step} = dyn.scan max {parts[-1]} : {VECTOR} -> {VECTOR}")
    parts.append(f"%p{step}")
print(f"%all = dyn.concat {', '.join(parts)} axis 0 : ({', '.join([VECTOR] * 600)}) -> tensor<36000xf32>")
print(f"return {value}, %all : {VECTOR}, tensor<36000xf32>\n}}")
