"""Prints a program whose host code is long at the top level, inside a branch and inside a loop."""

STEPS = 50
X, FLAG, COUNT = "tensor<?xi64, #dyn.shape<[n]>>", "tensor<i1>", "tensor<i64>"
START = "tensor<?xi64, #dyn.shape<[u]>>"


def steps(name: str, first: str) -> str:
    """Ends in `%{name}{STEPS}`. Each step is a kernel, and reads the value from before the first step."""
    lines = [f"%{name}0 = dyn.neg {first} : {X}"]
    for step in range(STEPS):
        lines.append(f"%{name}_sums{step} = dyn.scan add %{name}{step} : {X} -> {X}")
        lines.append(f"%{name}{step + 1} = dyn.xor %{name}_sums{step}, %{name}0 : {X}")
    return "\n".join(lines)


print(f"""func.func @main(%floats: tensor<?xf32, #dyn.shape<[n]>>) -> ({X}, {X}, {START}) {{
  %x = dyn.iota : {X}
  %zero = dyn.constant dense<0> : {COUNT}
  %one = dyn.constant dense<1> : {COUNT}
  %three = dyn.constant dense<3> : {COUNT}
  dyn.item %three as "u" : {COUNT}
  {steps("top", "%x")}
  %chosen = dyn.if holds "n > 10" -> ({X}) {{
    {steps("branch", f"%top{STEPS}")}
    dyn.assert "n != 12", "not twelve"
    dyn.yield %branch{STEPS} : {X}
  }} else {{
    dyn.yield %top{STEPS} : {X}
  }}
  %looped:2 = dyn.while %chosen, %zero : ({X}, {COUNT}) -> ({X}, {COUNT}) {{
  ^bb0(%value: {X}, %turn: {COUNT}):
    %goes_on = dyn.lt %turn, %three : ({COUNT}, {COUNT}) -> {FLAG}
    dyn.yield %goes_on : {FLAG}
  }} do {{
  ^bb0(%value: {X}, %turn: {COUNT}):
    {steps("body", "%value")}
    %next = dyn.add %turn, %one : {COUNT}
    dyn.yield %body{STEPS}, %next : {X}, {COUNT}
  }}
  %start = dyn.slice %top1 axis 0 from "0" step 1 : {X} -> {START}
  return %looped#0, %top2, %start : {X}, {X}, {START}
}}""")
