// Text as people save it gives the same IR, with the same names and lines.
// RUN: dynopt - --mlir-print-debuginfo < @file > plain; grep -q 'dyn.name = "tokens"' plain
// RUN: { printf '\xef\xbb\xbf'; sed 's/$/\r/' @file; } | dynopt - --mlir-print-debuginfo | diff - plain
// RUN: tr '\n' '\r' < @file | dynopt - --mlir-print-debuginfo | diff - plain
// RUN: for order in LE BE; do { printf '\xef\xbb\xbf'; cat @file; } | iconv -f UTF-8 -t UTF-16$order | dynopt - --mlir-print-debuginfo | diff - plain; done
// RUN: { cat @file; printf '// caf\xe9\n'; } | dynopt - --mlir-print-debuginfo | diff - plain

// RUN: printf 'module {}\n"caf\xe9"' > latin.mlir; printf '\xff\xfem' > odd.mlir; printf '\xff\xfe\x00\xd8' > half.mlir; { cat @file; printf '\0'; } > nul.mlir; touch empty.pt2; printf 'ML\xefRabc' > cut.mlirbc; printf 'PK\3\4' > cut.pt2
// RUN: for name in missing.mlir . /dev/zero latin.mlir odd.mlir half.mlir nul.mlir empty.pt2 cut.mlirbc cut.pt2; do not dynopt $name; done 2>&1 | FileCheck @file
// CHECK: error: cannot read missing.mlir: No such file
// CHECK: error: cannot read .: Is a directory
// CHECK: error: cannot read /dev/zero: it is not a .pt2 or ONNX file, MLIR bytecode, or text
// CHECK: error: cannot read latin.mlir: line 2 is not UTF-8
// CHECK: error: cannot read odd.mlir: it is marked as UTF-16, but has an odd number of bytes
// CHECK: error: cannot read half.mlir: it is marked as UTF-16, but is not
// CHECK: error: cannot read nul.mlir: it has a NUL character
// CHECK: error: cannot read empty.pt2: it is empty, cut short, or not what its extension says
// CHECK: error: cannot read cut.mlirbc:
// CHECK: error: {{.*}}cut.pt2

// RUN: not dynopt <(yes) 2>&1 | FileCheck @file --check-prefix=ENDLESS
// ENDLESS: it is larger than the limit of 256 MiB

// RUN: not dynopt cut.mlirbc --split-input-file 2>&1 | FileCheck @file --check-prefix=SPLIT
// SPLIT: error: cut.mlirbc cannot be split: it is not text

func.func @main(%tokens: tensor<?xf32>) -> tensor<?xf32> {
  return %tokens : tensor<?xf32>
}
