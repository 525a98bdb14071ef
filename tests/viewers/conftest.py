"""ImageJ and Bio-Formats, in one Java process. `scripts/fetch-viewers` gets them."""

import os
import subprocess
from collections import defaultdict
from pathlib import Path

import pytest


def _value(text):
    try:
        return float(text)
    except ValueError:
        return None if text == "null" else text


@pytest.fixture(scope="module")
def view(tmp_path_factory):
    """Gives what a viewer sees in a file: a list of values by key, and the bytes of `pixels`."""
    if not (folder := os.environ.get("NLM_STREAM_VIEWERS")):
        pytest.skip("NLM_STREAM_VIEWERS does not name a folder that scripts/fetch-viewers filled")
    jars = os.pathsep.join(str(Path(folder, name)) for name in ("imagej.jar", "bioformats.jar"))
    options = ["-Djava.awt.headless=true", "-XX:TieredStopAtLevel=1", "-cp", jars]
    command = ["java", *options, Path(__file__).with_name("Viewer.java")]
    scratch = tmp_path_factory.mktemp("viewer") / "pixels"
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, encoding="utf-8") as java:

        def ask(viewer, path):
            print(viewer, path, scratch, sep="\t", file=java.stdin, flush=True)
            seen = defaultdict(list)
            while line := java.stdout.readline().rstrip("\n"):
                key, *values = line.split("\t")
                seen[key] += values if key == "tables" else map(_value, values)
            assert "shape" in seen, seen
            assert "error" not in seen, seen
            return {**seen, "pixels": scratch.read_bytes()}

        yield ask
