import ast
import re
import sys
import tomllib
from pathlib import Path

import yaml

import nlm_stream as nlm

ROOT = Path(__file__).parents[1]
PACKAGE_OF = {"PIL": "pillow", "google_crc32c": "google-crc32c", "nrrd": "pynrrd"}


def imports_in(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        match node:
            case ast.Import(names=names):
                yield from (each.name for each in names)
            case ast.ImportFrom(module=module):
                yield module
            case ast.Call(func=ast.Name(id="import_extra"), args=[ast.Constant(value=module), *_]):
                yield module


def test_the_declared_dependencies_are_those_imported():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    lists = [project["dependencies"], *project["optional-dependencies"].values()]
    declared = {re.match(r"[\w-]+", line)[0] for lines in lists for line in lines} - {"nlm-stream"}
    modules = {
        name.split(".")[0] for p in ROOT.glob("nlm_stream/**/*.py") for name in imports_in(p)
    }
    # IPython is used only where it runs already.
    modules -= {*sys.stdlib_module_names, "nlm_stream", "IPython"}
    assert {PACKAGE_OF.get(module, module) for module in modules} == declared


def test_the_citation_and_the_changelog_have_this_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    assert citation["version"] == nlm.__version__
    assert f"\n## {nlm.__version__}\n" in (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")
