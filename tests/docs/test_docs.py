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
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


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
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_the_reference_has_every_public_name_and_flag():
    reference = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    words = set(re.findall(r"[A-Za-z]\w*", reference.replace("-", "_")))
    flags = [flag for command in command_line.commands.values() for flag in command.params]
    names = {flag.opts[-1].lstrip("-").replace("-", "_") for flag in flags}
    assert (names | set(nlm.__all__)) - words == set()
