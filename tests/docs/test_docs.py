import re
import subprocess
import sys
from pathlib import Path

import pytest

import nlm_stream as nlm
from nlm_stream.cli.commands import nlm_stream as command_line
from tests.docs import examples
from tests.docs.samples import SAMPLES

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "nlm_stream"
STUBS = "index", "changelog", "contributing"  # In the site, the root's pages replace these.
MANUAL = sorted(page for page in ROOT.glob("docs/*.md") if page.stem not in STUBS)
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", ROOT / "CONTRIBUTING.md", *MANUAL]


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@each([page for page in PAGES if examples.blocks(page)])
def test_the_examples_run(page, tmp_path):
    code = "".join(code for _, _, code in examples.blocks(page))
    for name, make in SAMPLES.items():
        if re.search(rf"(?<![\w/]){re.escape(name)}", code):
            make(tmp_path / name)
    command = [sys.executable, examples.__file__, page]
    finished = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr[-3000:]


@pytest.mark.parametrize("words", ["s3://bucket/a.zarr", "--scheduler head:8786", "Client('head')"])
def test_an_example_that_names_another_machine_is_never_run(tmp_path, words):
    page = tmp_path / "page.md"
    page.write_text(f"```sh\nnlm-stream {words}\n```\n\n```sh\nnlm-stream demo\n```\n")
    assert examples.blocks(page) == [("sh", 6, "nlm-stream demo\n")]


@each(PAGES)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_readme_lists_every_page():
    listed = (ROOT / "README.md").read_text(encoding="utf-8").partition("## Docs")[2]
    assert [page.name for page in MANUAL if f"(docs/{page.name})" not in listed] == []


def test_the_reference_has_every_public_name_and_command():
    words = set(re.findall(r"\w+", (ROOT / "docs/reference.md").read_text(encoding="utf-8")))
    assert {*nlm.__all__, *command_line.commands} - words == set()


@each(MANUAL)
def test_flags_that_a_page_names_exist(page):
    commands = command_line.commands.values()
    flags = [flag for command in commands for flag in command.params]
    known = {name for flag in flags for name in flag.opts + flag.secondary_opts} | {"--help"}
    for benchmark in ROOT.glob("scripts/benchmarks/*.py"):
        known |= set(re.findall(r'"(--[a-z-]+)"', benchmark.read_text(encoding="utf-8")))
    assert set(re.findall(r"`(--[a-z-]+)", page.read_text(encoding="utf-8"))) - known == set()


@each([ROOT / "CONTRIBUTING.md", ROOT / "docs/architecture.md"])
def test_files_that_a_page_names_exist(page):
    names = re.findall(r"`([\w./-]+(?:/|\.py|\.yaml))`", page.read_text(encoding="utf-8"))
    found = [name for name in names if (ROOT / name).exists() or (PACKAGE / name).exists()]
    assert set(names) - set(found) == set()
