# Fails unless the file has warnings, and the flags that they suggest leave no warning and no check.
set -eo pipefail
flags=$(dynopt "$1" --place-checks 2>&1 > /dev/null | sed -n 's/^ *= to settle it now, add //p' | tr '\n' ' ')
test -n "$flags"
eval dynopt "$1" --place-checks "$flags" > settled.mlir 2> warnings
diff /dev/null warnings
not grep dyn.assert settled.mlir
