"""The pages that scripts/generate_docs.py writes are current."""

import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]


def check(*options):
    command = [sys.executable, ROOT / "scripts/generate_docs.py", "--check", *options]
    return subprocess.run(command, capture_output=True, text=True)


def test_the_pages_are_current():
    done = check()
    assert done.returncode == 0, done.stdout + done.stderr


def test_a_stale_page_is_noticed(tmp_path):
    entries = {"dialect-reference.md": "dist.move", "passes.md": "`fuse`", "options.md": "--ranks"}
    for name, entry in entries.items():
        shutil.copy(ROOT / "docs" / name, tmp_path)
        (tmp_path / name).write_text((tmp_path / name).read_text().replace(entry, "gone"))
    done = check("--docs", tmp_path)
    assert (done.returncode, done.stdout.count("is stale")) == (1, 3)
