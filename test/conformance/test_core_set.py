"""docs/ops.md lists exactly the core ATen overloads that dynopt refuses."""

import json
import re
import zipfile
from pathlib import Path

import torch

import judging

PAGE = Path(__file__).resolve().parents[2] / "docs" / "ops.md"


def core_overloads():
    names = set()
    for schema in torch._C._jit_get_all_schemas():
        namespace, name = schema.name.split("::")
        overload = schema.overload_name or "default"
        if namespace == "aten" and torch.Tag.core in getattr(getattr(torch.ops.aten, name), overload).tags:
            names.add(f"{name}.{overload}")
    return names


def program_using(overloads, folder):
    """A file with one node for each overload. They need no arguments: the names are looked up first."""
    torch.export.save(torch.export.export(torch.nn.Identity(), (torch.ones(1),)), folder / "identity.pt2")
    with zipfile.ZipFile(folder / "identity.pt2") as source, zipfile.ZipFile(folder / "all.pt2", "w") as copy:
        for member in source.namelist():
            contents = source.read(member)
            if member.endswith("models/model.json"):
                model = json.loads(contents)
                model["graph_module"]["graph"]["nodes"] = [
                    {"target": f"torch.ops.aten.{name}", "inputs": [], "outputs": [], "metadata": {}}
                    for name in overloads
                ]
                contents = json.dumps(model)
            copy.writestr(member, contents)
    return folder / "all.pt2"


def test_the_page_lists_the_core_overloads_that_are_left_out(tmp_path):
    core = core_overloads()
    status, errors = judging.run("dynopt", program_using(core, tmp_path))
    assert status == 1
    refused = set(re.findall(r"aten\.(\w+\.\w+)", errors))

    section = PAGE.read_text().split("## The core ATen set")[1].split("\n## ")[0]
    first_cells = " ".join(re.findall(r"^\| (`.*?) \|", section, re.MULTILINE))
    assert refused == set(re.findall(r"`(\w+\.\w+)`", first_cells))
    assert f"{len(core) - len(refused)} of the {len(core)} overloads" in section
