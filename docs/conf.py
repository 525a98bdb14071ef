"""Builds the manual as a site.

The pages are plain Markdown, so that they also read well in the repository. What only the site has
is added here: the pages at the repository's root, and the reference that comes from the code.
"""

import dataclasses
import inspect
import re
from pathlib import Path

import click

import nlm_stream
from nlm_stream.cli.commands import nlm_stream as command_line
from nlm_stream.methods.registry import FILTERS
from nlm_stream.options import declared

project = html_title = "nlm-stream"
release = nlm_stream.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
default_role = "literal"
myst_enable_extensions = ["deflist"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

ROOT_PAGES = {"index": "README.md", "changelog": "CHANGELOG.md", "contributing": "CONTRIBUTING.md"}
PUBLIC = {name: getattr(nlm_stream, name) for name in nlm_stream.__all__}
FUNCTIONS = [name for name, value in PUBLIC.items() if inspect.isfunction(value)]
METHODS = [each.options.__name__ for each in FILTERS.values()]
CLASSES = [name for name in PUBLIC if name not in FUNCTIONS + METHODS]


def root_page(name):
    """A page at the repository's root, with its links as seen from this folder."""
    text = (Path(__file__).parents[1] / ROOT_PAGES[name]).read_text(encoding="utf-8")
    text = re.sub(r"\]\((?!https?:|#)", "](../", text).replace("](../docs/", "](")
    for page, file in ROOT_PAGES.items():
        text = text.replace(f"](../{file}", f"]({page}.md")
    return text


def contents(readme):
    pages = "\n".join(re.findall(r"\]\(([\w-]+)\.md\)", readme.partition("## Docs")[2]))
    return f"\n```{{toctree}}\n:hidden:\n\n{pages}\n```\n"


def option_entry(name, option):
    flag = f", `--{name.replace('_', '-')} {option.value}".rstrip() + "`" if option.section else ""
    takers = [each for each in FUNCTIONS if name in inspect.signature(PUBLIC[each]).parameters]
    return f"`{name}={option.default!r}`{flag}\n: {option.help}\n\n  *{', '.join(takers)}*"


def command_entry(name, command):
    context = click.Context(command, info_name=f"nlm-stream {name}", terminal_width=84)
    return f"### nlm-stream {name}\n\n```text\n{command.get_help(context).strip()}\n```"


def documented(kind, names):
    members = "   :members:\n   :undoc-members:\n" if names is CLASSES else ""
    lines = "\n".join(f".. auto{kind}:: nlm_stream.{name}\n{members}" for name in names)
    return f"```{{eval-rst}}\n{lines}```"


def reference_from_the_code():
    return [
        "## Options",
        *(option_entry(name, option) for name, option in declared().items()),
        "## Functions",
        "Keywords that are not described here are under [Options](#options).",
        documented("function", FUNCTIONS),
        "## Methods",
        documented("class", METHODS),
        "## Classes",
        documented("class", CLASSES),
        "## Commands",
        *(command_entry(name, command) for name, command in command_line.commands.items()),
    ]


def complete_page(app, name, source):
    if name in ROOT_PAGES:
        source[0] = root_page(name)
    if name == "index":
        source[0] += contents(source[0])
    elif name == "reference":
        source[0] = "\n\n".join([source[0], *reference_from_the_code()])


def edit_docstring(app, kind, name, value, settings, lines):
    """Leave out the options, which have their own section, and add a method's fields."""
    text = "\n".join(lines) + "\n"
    for keyword, option in declared().items():
        words = r"\s+".join(map(re.escape, option.help.split()))
        text = re.sub(rf"^{keyword}\n\s+{words}\n", "", text, flags=re.MULTILINE)
    if name.removeprefix("nlm_stream.") in METHODS:
        for field in dataclasses.fields(value):
            text += f"\n:param {field.name}: {field.metadata['help']}"
    lines[:] = [*text.splitlines(), ""]


def edit_signature(app, kind, name, value, settings, signature, returns):
    """Leave out the constructors of what only the functions make."""
    if name.removeprefix("nlm_stream.") in ("Model", "Preview", "Report"):
        return "", None
    return None


def setup(app):
    app.connect("autodoc-process-signature", edit_signature)
    app.connect("source-read", complete_page)
    app.connect("autodoc-process-docstring", edit_docstring, priority=400)  # before napoleon's
