"""Data flows one way: no modules import each other in a cycle, and libraries know nothing of the commands."""

import graphlib
import json
import re
import subprocess
from pathlib import Path

import pytest

import binaries

ROOT = Path(__file__).parents[2]
LIBRARIES = ["api", "dialects", "import", "lowering", "passes", "runtime", "shapes"]
USE = re.compile(r"^\s*(?:pub\S* )?use ([^;]+);", re.M)


def code_of(file):
    return re.sub(r"//.*", "", file.read_text().split("#[cfg(test)]")[0])


def expanded(tree):
    """The paths in `a::{b, c::{d, e}}`."""
    tree = re.sub(r" as \w+|\s", "", tree)
    while "{" in tree:
        tree = re.sub(
            r"([\w:]*)\{([^{}]*)\}", lambda it: ",".join(it[1] + end for end in it[2].split(",") if end), tree
        )
    return [path.split("::") for path in tree.split(",")]


def cycle_in(folder):
    """Modules of one parent that import each other in a cycle, or None. An import counts for the module that
    defines the item, whoever re-exports it, and for that module's ancestors."""
    files = {file: file.relative_to(folder).with_suffix("").parts for file in folder.rglob("*.rs")}
    modules = {parts[:-1] if parts[-1] in ("lib", "mod") else parts: code_of(f) for f, parts in files.items()}
    uses = {
        module: [path for tree in USE.findall(code) for path in expanded(tree)]
        for module, code in modules.items()
    }

    def home(module, path, followed=()):
        for number, name in enumerate(path):
            if name in ("crate", "super", "self"):
                module = {"crate": (), "super": module[:-1], "self": module}[name]
            elif (*module, name) in modules:
                module = (*module, name)
            elif number == 0:
                return None
            else:
                via = [used for used in uses[module] if used[-1] == name and (module, used) not in followed]
                return home(module, via[0], (*followed, (module, via[0]))) if via else module
        return module

    imports = {}
    for module, code in modules.items():
        inline = [path.split("::") for path in re.findall(r"\b(?:crate|super)(?:::\w+)+", code)]
        for target in filter(None, (home(module, path) for path in uses[module] + inline)):
            if parted := [depth for depth, (a, b) in enumerate(zip(module, target, strict=False)) if a != b]:
                imports.setdefault(module[: parted[0] + 1], set()).add(target[: parted[0] + 1])
    try:
        graphlib.TopologicalSorter(imports).prepare()
    except graphlib.CycleError as error:
        return ["::".join(module) for module in error.args[1]]
    return None


@pytest.mark.parametrize("crate", ["api", "import", "lowering", "options"])
def test_no_modules_import_each_other(crate):
    assert cycle_in(ROOT / crate / "src") is None


def test_a_cycle_through_a_re_export_is_noticed(tmp_path):
    (tmp_path / "b").mkdir()
    for name, code in {
        "lib": "pub use a::A;",
        "a": "use crate::{b::{c::C}};",
        "b/mod": "",
        "b/c": "",
    }.items():
        (tmp_path / f"{name}.rs").write_text(code)
    assert cycle_in(tmp_path) is None
    (tmp_path / "b/c.rs").write_text("fn f(_: crate::A) {}")
    assert set(cycle_in(tmp_path)) == {"a", "b"}


def test_the_crate_does_not_depend_on_a_command():
    # What a macro uses while it expands is not linked in.
    edges = "--edges=normal,no-proc-macro"
    command = ["cargo", "tree", "--offline", "--package", "dynopt", "--prefix=none", edges]
    tree = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True).stdout
    names = {line.split()[0] for line in tree.splitlines() if line}
    assert "melior" in names
    assert not names & {"anyhow", "clap", "dynrun", "dynopt-cli"}


def test_libraries_name_options_as_rust_does():
    """Each front end rewords `Options::name(...)` for its caller, but would pass a flag on as it is."""
    flags = [
        option["name"].replace("_", "-") for option in json.loads(binaries.run("dynopt", "--list-options"))
    ]
    flag = re.compile(rf".*--({'|'.join(flags)}|custom-op)\b.*")
    files = [file for folder in LIBRARIES for file in (ROOT / folder / "src").rglob("*.rs")]
    # The command's own driver, and the summaries that only it prints.
    files = [file for file in files if "driver" not in file.parts and file.name != "pipeline.rs"]
    assert [f"{file}: {it[0].strip()}" for file in files for it in flag.finditer(code_of(file))] == []
