"""The manual is whole, and its commands that build, test or measure for a long time are well formed."""

import json
import re
import subprocess

import pytest
from pages import PAGES, ROOT, Page

import main as benchmark

MANUAL = [Page(path) for path in PAGES]


def uses_of(program):
    return [words for page in MANUAL for words in page.words_of(program)]


@pytest.mark.parametrize("page", MANUAL, ids=lambda page: page.path.name)
def test_it_starts_with_an_example(page):
    preamble = page.preamble()
    assert preamble and "\n## " not in preamble and preamble.count("\n") <= 10


def test_the_readme_leads_to_every_page():
    table = (ROOT / "README.md").read_text().split("## Docs")[1]
    assert [path.name for path in PAGES[1:] if f"({path.relative_to(ROOT)})" not in table] == []


def test_the_benchmark_takes_the_arguments_that_the_manual_gives(monkeypatch):
    monkeypatch.chdir(ROOT)
    on_gpu = [words for words in uses_of("scripts/gpu.sh") if words and words[0] != "test"]
    on_gpu = [[f"gpu-{name}", *rest] for name, *rest in on_gpu]
    uses = [words for words in uses_of("scripts/bench.sh") + on_gpu if "--help" not in words]
    assert len(uses) > 10
    for words in uses:
        benchmark.parse(words)


@pytest.mark.parametrize(
    ("program", "source"),
    [
        ("scripts/conformance.sh", "test/conformance/sweep.py"),
        ("scripts/onnx_conformance.sh", "test/onnx_files/node_cases.py"),
    ],
)
def test_the_sweeps_have_the_flags_that_the_manual_gives(program, source):
    flags = {word for words in uses_of(program) for word in words if word.startswith("--")} - {"--help"}
    assert flags and flags <= set(re.findall(r'add_argument\(\s*"(--[\w-]+)"', (ROOT / source).read_text()))


def test_cargo_has_the_packages_and_targets_that_the_manual_names():
    command = ["cargo", "metadata", "--offline", "--no-deps", "--format-version=1"]
    packages = json.loads(subprocess.run(command, cwd=ROOT, check=True, capture_output=True).stdout)[
        "packages"
    ]
    assert len(uses_of("cargo")) > 10
    for words in uses_of("cargo"):
        after = dict(zip(words, words[1:], strict=False))
        chosen = [package for package in packages if after.get("-p", package["name"]) == package["name"]]
        targets = {
            (f"--{target['kind'][0]}", target["name"]) for each in chosen for target in each["targets"]
        }
        named = {(flag, after[flag]) for flag in ("--test", "--example") if flag in after}
        assert chosen and named <= targets, words


def test_the_scripts_and_pages_that_the_manual_names_exist():
    missing = []
    for path in PAGES:
        text = path.read_text()
        missing += [name for name in re.findall(r"\bscripts/\w+\.\w+", text) if not (ROOT / name).exists()]
        for file, heading in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", text):
            target = path.parent / file if file else path
            if not target.exists() or (heading and heading not in anchors_of(target)):
                missing.append(f"{path.name}: {file}#{heading}")
    assert missing == []


def anchors_of(path):
    headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}
