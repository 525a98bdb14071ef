"""Runs the Python and shell examples of one page, in order, in the current folder.

Left out are a block after the line `<!-- not run -->`, any block that names another machine, marked
or not, and commands that install, test or benchmark the project.
"""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

from nlm_stream.cli.main import main

BLOCK = re.compile(r"(<!-- not run -->\s*)?^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
ELSEWHERE = re.compile(r"://|scheduler|Client\(\s*['\"]|SLURM")
ON_THE_PROJECT = re.compile(
    r"(\w+=\S+ )*(git|pip|uv|scripts/(test|benchmark|docs|train)|\.ci/run)\b"
)


def blocks(page):
    """The language, the first line's number and the code of each example."""
    text = page.read_text(encoding="utf-8")
    return [
        (found[2], text.count("\n", 0, found.start(3)) + 1, found[3])
        for found in BLOCK.finditer(text)
        if not found[1] and found[2] in ("python", "sh", "bash") and not ELSEWHERE.search(found[3])
    ]


def run_shell(code):
    lines = code.replace("\\\n", " ").replace("scripts/run ", "nlm-stream ").splitlines()
    lines = [line for line in lines if shlex.split(line, True) and not ON_THE_PROJECT.match(line)]
    if all(re.fullmatch(r"nlm-stream [^$|<>;&]*", line) for line in lines):
        # A process of its own would spend most of its time on imports.
        for line in lines:
            assert main(shlex.split(line, comments=True)[1:]) == 0, line
    else:
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        subprocess.run(["sh", "-ec", "\n".join(lines)], env=os.environ | {"PATH": path}, check=True)


def run_page(page):
    names = {"__name__": "example"}
    for language, line, code in blocks(page):
        if language == "python":
            exec(compile("\n" * (line - 1) + code, str(page), "exec"), names)
        else:
            run_shell(code)


if __name__ == "__main__":
    run_page(Path(sys.argv[1]))
