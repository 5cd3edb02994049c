"""The two Python packages, laid out as their wheels install them. `scripts/installs.sh` tries the wheels."""

import json
import os
import subprocess
import sys
from pathlib import Path

import binaries
import package

STORED = Path(__file__).parents[1] / "lit/stored/Inputs"


def python(folder, *arguments):
    environment = os.environ | {"PYTHONPATH": str(folder), "PATH": ""}
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


def test_the_small_package_runs_and_inspects_but_does_not_compile(tmp_path):
    package.lay_out(tmp_path, with_compiler=False)
    artifact = STORED / "format-1.dynx"
    code = f"""
import json, pickle, sys, numpy, dynopt, dynopt.generation
program = pickle.loads(pickle.dumps(dynopt.load({str(artifact)!r})))
description = dynopt.inspect({str(artifact)!r})
errors = []
for call in lambda: dynopt.compile("model.pt2"), lambda: dynopt.inspect(sys.executable):
    try:
        call()
    except dynopt.Error as error:
        errors.append([error.code, str(error)])
assert "torch" not in sys.modules
result = program(numpy.load({str(STORED / "x.npy")!r})).tolist()
print(json.dumps([result, description, str(description), errors]))
"""
    done = python(tmp_path, "-c", code)
    assert done.returncode == 0, done.stderr
    result, fields, text, [compiling, inspecting] = json.loads(done.stdout)
    assert result == [[14, -1.25], [42, -2.25], [70, -3.25]]
    assert fields == json.loads(binaries.run("dynrun", artifact, "--inspect=json"))
    assert text == binaries.run("dynrun", artifact, "--inspect")
    assert compiling[0] == "unsupported"
    assert "install the package dynopt" in compiling[1]
    assert inspecting[0] == "invalid_artifact"
    assert b"LLVM ERROR" not in binaries.path_of("libdynopt_python_rt.so").read_bytes()


def test_the_whole_package_has_the_command_in_its_extension(tmp_path):
    package.lay_out(tmp_path)
    script = tmp_path / "bin/dynopt"
    script.parent.mkdir()
    script.write_text(f"#!{sys.executable}\nfrom dynopt._command import main\nraise SystemExit(main())\n")
    script.chmod(0o755)
    model = STORED / "format-1.mlir"
    assert python(tmp_path, script, model).stdout == binaries.run("dynopt", model)
    assert python(tmp_path, script, model, "-o", "ours.dynx").returncode == 0
    binaries.run("dynopt", model, "-o", tmp_path / "plain.dynx")
    assert (tmp_path / "ours.dynx").read_bytes() == (tmp_path / "plain.dynx").read_bytes()
    assert [python(tmp_path, script, word).returncode for word in ("missing.mlir", "--what")] == [1, 2]

    # Reducing starts the command again for each trial.
    reducing = python(tmp_path, script, model, "--reduce", "-o", "small.mlir")
    assert "there is no fault to look for" in reducing.stderr
