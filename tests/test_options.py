"""One declaration gives an option its keyword, its help, its flag and its part in a job."""

import inspect
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path
from typing import get_args

import numpy as np
import pytest

import nlm_stream as nlm
from nlm_stream.cli.commands import denoise as command
from nlm_stream.formats.hdf5 import writer
from nlm_stream.formats.tiff.writing import segments
from nlm_stream.formats.zarr import chunking
from nlm_stream.methods.registry import FILTERS
from nlm_stream.noise.model import NOISE_KINDS
from nlm_stream.options import Codec, MethodName, checked, declared, identity_part
from tests.engine.support import CLASSIC, noisy


@pytest.mark.parametrize("name", declared())
def test_keyword_help_flag_and_identity_follow_the_declaration(name):
    option, keyword = declared()[name], inspect.signature(nlm.denoise_file).parameters[name]
    assert (keyword.kind, keyword.default) == (keyword.KEYWORD_ONLY, option.default)
    assert f"{name} {option.help}" in re.sub(r"\s+", " ", nlm.denoise_file.__doc__)
    assert (name in {flag.name for flag in command.params}) == bool(option.section)
    assert (name in identity_part(checked({}))) == option.identity


def test_the_literals_are_the_choices():
    assert get_args(MethodName) == tuple(FILTERS)
    assert get_args(inspect.signature(nlm.fit).parameters["noise"].annotation) == NOISE_KINDS
    assert set(get_args(Codec)) == {*chunking._COMPRESSIONS, *segments._CODECS, *writer._FILTERS}


def test_numpys_numbers_are_the_same_job_as_pythons(tmp_path):
    np.save(source := tmp_path / "a.npy", noisy((40, 40)))
    plain = {"sigma": 9.0, "strength": 2, "nodata": 3, "hot_pixels": True, "sample": 0.5}
    plain |= {"series": 0, "levels": 2, "zarr_format": 2, "chunks": 20, "tile": 20, "workers": 1}
    plain |= {"memory": 1e9, "suffix": ".ome.zarr", "voxel_size": (2, 0.5)}
    as_numpy = {k: np.float32(v) if type(v) is float else np.array(v)[()] for k, v in plain.items()}
    for options, tiles in (as_numpy, 4), (plain, 0):
        (report,) = nlm.denoise_files([source], tmp_path / "out", CLASSIC, **options)
        assert report.tiles_computed == tiles and json.dumps(report.to_dict())


def test_a_keyword_of_another_function_is_refused():
    with pytest.raises(TypeError, match="'tile'"):
        nlm.denoise(noisy((8, 8)), tile=4)


@pytest.mark.parametrize("name", ["tile", "chunks", "shards"])
@pytest.mark.parametrize(("sides", "cause"), [((0, 3), "1 or more"), ((3, 3, 3), "3 numbers")])
def test_sides_are_checked_alike(tmp_path, name, sides, cause):
    with pytest.raises(nlm.InputError, match=f"{name}.*{cause}"):
        nlm.denoise_file(noisy((16, 16)), tmp_path / "a.zarr", **{name: sides})


DECLARATION = """
    glitter: Annotated[
        int | None,
        Option("Noise", "N", "How much. It shines.", check=partial(checks.check_count, most=9),
               in_model=True),
    ]
"""
USES = """
import numpy as np, pytest, nlm_stream as nlm
from nlm_stream.cli.main import main

def stop(stage, done, total):
    if stage == "denoising" and done:
        raise KeyboardInterrupt

image = np.zeros((32, 32), "float32")
np.save("a.npy", image)
for function in nlm.denoise, nlm.fit, nlm.denoise_file, nlm.denoise_files, nlm.preview:
    assert "How much. It shines." in function.__doc__
with pytest.raises(nlm.InputError, match="glitter must be a whole number from 1 to 9"):
    nlm.denoise(image, glitter=10)
with pytest.raises(nlm.InputError, match="glitter cannot be given beside a model"):
    nlm.denoise(image, nlm.fit(image, sigma=0), glitter=1)
with pytest.raises(KeyboardInterrupt):
    nlm.denoise_file("a.npy", "b.zarr", sigma=0, tile=8, glitter=1, progress=stop)
job = "denoise a.npy b.zarr --sigma 0 --tile 8 --glitter".split()
assert (main([*job, "2"]), main([*job, "1"])) == (2, 0)
for name in "denoise", "batch", "fit", "preview":
    main([name, "--help"])
"""


def test_a_new_option_needs_only_its_declaration(tmp_path):
    package = shutil.copytree(Path(nlm.__file__).parent, tmp_path / "nlm_stream")
    start, text = "class _Shared(TypedDict, total=False):", (package / "options.py").read_text()
    (package / "options.py").write_text(text.replace(start, start + DECLARATION))
    run = subprocess.run([sys.executable, "-c", USES], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert "differs from this one (glitter)" in run.stderr
    assert len(re.findall(r"--glitter N +how much\n", run.stdout)) == 4
