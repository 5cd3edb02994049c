#!/usr/bin/env python3
"""Writes the dialect reference, the lists of passes and options, and the types of Python's keywords."""

import argparse
import difflib
import inspect
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "bench"))

import binaries  # noqa: E402

Record = dict[str, Any]

REFERENCE_HEAD = """# Dialect reference

`scripts/generate_docs.py` writes this page from `dialects/tablegen`. [dialect.md](dialect.md) is the
introduction.

In the syntax, `%x` is an operand, `%x...` a list of them, `X` an attribute and `{...}` a region. `(...)?` may
be left out. The syntax leaves out the types, which the examples show. Each example is valid in this program:

```mlir
func.func @main(%v: tensor<6xf32>, %m: tensor<2x3xf32>, %t: tensor<2x2x2xf32>, %h: tensor<2x2xbf16>,
                %i: tensor<2xi64>, %s: tensor<i64>, %flag: tensor<i1>, %x: tensor<?xf32, #dyn.shape<[n]>>,
                %image: tensor<1x16x4x1xf32>, %filter: tensor<16x1x1xf32>, %square: tensor<2x2xf64>,
                %codes: tensor<48xui8>) attributes {dist.rank = 0} {
  // The example goes here.
  return
}

func.func @other_rank() attributes {dist.rank = 1} {
  return
}
```
"""

PASSES_HEAD = """# Passes

    dynopt model.pt2 --simplify=max-rounds=2 --fuse

`scripts/generate_docs.py` writes this page from the pass table, which `dynopt --list-passes` prints. Each
pass runs alone as `dynopt IN --NAME`, or with options as `--NAME='OPTION=VALUE'`. Those that a compile runs
come first, in its order, and end with `lower-to-llvm`.
"""

OPTIONS_HEAD = """# Options

    dynopt model.pt2 --products=bf16 -o model.dynx        # the command
    dynopt.compile(model, examples, products="bf16")      # Python
    Options::default().products("bf16")                   // Rust
    dynopt_compiler_set(compiler, "products", "bf16")     /* C */

Every way to compile takes the same options. C takes the name of the flag and its value as text, with `true`
or `false` for a switch. `dim` and `assume` add up; any other option keeps its last value. Errors and warnings
name an option in the caller's own spelling.

`scripts/generate_docs.py` writes this page from `options/src/table.rs`.
"""

KEYWORDS_HEAD = '''"""The compiler's options, for type checkers. scripts/generate_docs.py writes this file."""

from collections.abc import Collection, Mapping
from typing import TypedDict

from dynopt._dims import Constraint


class CompilerKeywords(TypedDict, total=False):
'''

PYTHON_TYPES = {
    "switch": "bool",
    "text": "str",
    "count": "int | None",
    "bytes": "int | str | None",
    "texts": "Collection[str]",
    "pairs": "Mapping[str, str | Constraint]",
}


def output_of(*command: object) -> str:
    return subprocess.run(
        [str(word) for word in command], check=True, stdout=subprocess.PIPE, text=True
    ).stdout


def records_of(file: Path) -> list[Record]:
    """Every record that the file defines or includes, in the order of the text."""
    config = shutil.which("llvm-config-22") or "llvm-config"
    prefix = Path(os.environ.get("MLIR_SYS_220_PREFIX") or output_of(config, "--prefix").strip())
    includes = ["-I", prefix / "include", "-I", file.parent]
    dump = json.loads(output_of(prefix / "bin/llvm-tblgen", "--dump-json", *includes, file))
    records = [record for name, record in dump.items() if not name.startswith("!")]
    return sorted(records, key=lambda record: (int(record["!locs"][0].rsplit(":", 1)[1]), record["!name"]))


def syntax_of(op: Record, by_name: dict[str, Record]) -> str:
    """The op's assembly format, without its types."""
    spelled = {name: "{...}" for _, name in op["regions"]["args"]}
    for constraint, name in op["arguments"]["args"]:
        classes = by_name[constraint["def"]]["!superclasses"]
        if constraint["def"] == "UnitAttr":
            spelled[name] = ""
        elif "AttrConstraint" in classes or "AttrDef" in classes:
            storage = by_name[constraint["def"]]["storageType"] or ""
            is_quoted = "StringAttr" in storage and f"custom<Word>(${name})" not in op["assemblyFormat"]
            form = "[{}]" if "ArrayAttr" in storage else '"{}"' if is_quoted else "{}"
            spelled[name] = form.format(name.upper())
        else:
            spelled[name] = f"%{name}..." if "Variadic" in classes else f"%{name}"
    text = re.sub(r"custom<\w+>\(\$(\w+)(, type\(\$\w+\))?\)", r"$\1", op["assemblyFormat"])
    types = r"(functional-type\(operands, results\)|type\(\$\w+\)|custom<\w+>\(.*\))"
    text = re.sub(rf"\(`->` `\(` {types}\^ `\)`\)\?|(`:`|`->`) {types}|attr-dict|\^", "", text)
    text = re.sub(r"\$(\w+)", lambda found: spelled[found[1]], text).replace("`", "")
    return re.sub(r" ([,)\]])|([(\[]) ", r"\1\2", " ".join(text.split()))


def row(*cells: str) -> str:
    return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"


def table(titles: list[str], rows: list[str]) -> str:
    return "\n".join([row(*titles), "|---" * len(titles) + "|", *rows]) + "\n"


def meaning(record: Record) -> str:
    return ". ".join(" ".join(text.split()) for text in (record["summary"], record["description"]) if text)


def example_of(op: Record) -> str:
    if not op["example"]:
        sys.exit(f"{op['!name']} needs an example")
    return f"`{' '.join(op['example'].split())}`"


def dialect_section(file: Path) -> str:
    records = records_of(file)
    by_name = {record["!name"]: record for record in records}
    ops = [record for record in records if "Op" in record["!superclasses"]]
    dialect = by_name[ops[0]["opDialect"]["def"]]
    attributes = [record for record in records if "AttrDef" in record["!superclasses"]]
    attributes = [record for record in attributes if record["dialect"]["def"] == dialect["!name"]]
    written = [f"{dialect['name']}.{op['opName']} {syntax_of(op, by_name)}".strip() for op in ops]
    rows = [row(f"`{text}`", meaning(op), example_of(op)) for text, op in zip(written, ops, strict=True)]
    parts = [
        f"## `{dialect['name']}`\n",
        f"{dialect['summary']}.\n",
        inspect.cleandoc(dialect["description"] or "") + "\n",
        table(
            ["attribute", "meaning"], [row(f"`#{each['attrName']}`", meaning(each)) for each in attributes]
        ),
        table(["op", "meaning", "example"], rows),
    ]
    return "\n".join(part for part in parts if part.strip())


def dialect_reference() -> str:
    files = sorted((ROOT / "dialects/tablegen").glob("*Ops.td"), key=lambda file: file.name != "DynOps.td")
    return "\n".join([REFERENCE_HEAD, *map(dialect_section, files)])


def pass_list() -> str:
    passes: list[str] = []
    options: list[str] = []
    name = ""
    for line in binaries.run("dynopt", "--list-passes").split("\n\n")[0].splitlines()[1:]:
        word, summary = line.split(maxsplit=1)
        if word.startswith("--"):
            name = f"`{word[2:]}`"
            passes.append(row(name, summary))
        else:
            options.append(row(name, f"`{word}`", summary))
    option_table = table(["pass", "option and its default", "meaning"], options)
    return "\n".join([PASSES_HEAD, table(["pass", "what it does"], passes), "## Options\n", option_table])


def option_row(option: Record) -> str:
    sentences = [option["help"]]
    match option["allowed"]:
        case {"one_of": names}:
            sentences.append(f"It is one of {', '.join(f'`{name}`' for name in names)}.")
        case {"range": [least, most]}:
            sentences.append(f"It is from {least} to {most}.")
    if option["default"]:
        sentences.append(f"The default is `{option['default']}`.")
    if option["requires"]:
        sentences.append(f"It needs `{option['requires']}`.")
    if option["for_torch_compile"]:
        sentences.append("`torch.compile` takes it too.")
    command, python, rust = option["examples"]
    return row(f"`{command}`", f"`{python}`", f"`.{rust.removeprefix('Options::')}`", " ".join(sentences))


def option_list(options: list[Record]) -> str:
    rows = [option_row(option) for option in options]
    return "\n".join([OPTIONS_HEAD, table(["command", "Python", "Rust", "meaning"], rows)])


def keyword_types(options: list[Record]) -> str:
    return KEYWORDS_HEAD + "".join(
        f"    {each['keyword']}: {PYTHON_TYPES[each['kind']]}\n" for each in options
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="change nothing, and fail if a page is stale")
    parser.add_argument("--docs", type=Path, default=ROOT / "docs", help="the folder of the pages")
    arguments = parser.parse_args()
    is_stale = False
    options = json.loads(binaries.run("dynopt", "--list-options"))
    for page, text in [
        (arguments.docs / "dialect-reference.md", dialect_reference()),
        (arguments.docs / "passes.md", pass_list()),
        (arguments.docs / "options.md", option_list(options)),
        (ROOT / "api/python/dynopt/_option_types.py", keyword_types(options)),
    ]:
        if not arguments.check:
            page.write_text(text)
        elif (old := page.read_text()) != text:
            is_stale = True
            sys.stdout.writelines(difflib.unified_diff(old.splitlines(True), text.splitlines(True), n=0))
            print(f"{page} is stale: run scripts/generate_docs.py")
    return int(is_stale)


if __name__ == "__main__":
    sys.exit(main())
