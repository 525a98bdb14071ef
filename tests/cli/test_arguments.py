import dataclasses
import inspect
import subprocess
import sys

import numpy as np
import pytest
import tifffile

import nlm_stream as nlm
from nlm_stream.cli.commands import nlm_stream as command_line
from nlm_stream.methods.registry import FILTERS


def flags_of(command):
    return {name for flag in command_line.commands[command].params for name in flag.opts}


def spelled(names):
    return {"--" + name.replace("_", "-") for name in names}


@pytest.mark.parametrize(("command", "function"), [("denoise", nlm.denoise_file), ("fit", nlm.fit)])
def test_every_keyword_and_field_has_a_flag(command, function):
    parameters = inspect.signature(function).parameters.values()
    keywords = {each.name for each in parameters if each.kind is each.KEYWORD_ONLY}
    fields = {field.name for each in FILTERS.values() for field in dataclasses.fields(each.options)}
    assert spelled(keywords - {"client", "progress"} | fields) <= flags_of(command)


@pytest.mark.parametrize(
    ("flags", "method"),
    [
        ("--method CT --no-preselect --gradient 0.5", nlm.CT(preselect=False, gradient=0.5)),
        ("--method ct --preselect", nlm.CT()),
        ("--method classic --kernel box --strength 1.5", nlm.Classic(kernel="box", strength=1.5)),
        ("--method classic --patch-radius 1,2", nlm.Classic(patch_radius=(1, 2))),
        ("--method=edge --cv-gain=7 --search-radius=2", nlm.Edge(cv_gain=7, search_radius=2)),
    ],
)
def test_flags_make_the_method(run, noisy, flags, method):
    assert run(f"fit in.tif model.json --sigma 5 {flags}").code == 0
    assert nlm.Model.load("model.json").method == method


@pytest.mark.parametrize("nodata", ["-3.4e38", "-32767", "-inf"])
def test_a_negative_nodata_is_a_value_and_not_a_flag(run, noisy, nodata):
    noisy[10:14, 10:14] = float(nodata)
    tifffile.imwrite("in.tif", noisy)
    assert run(f"denoise in.tif out.tif --method classic --sigma 5 --nodata {nodata}").code == 0
    expected = nlm.denoise(noisy, "classic", sigma=5, nodata=float(nodata))
    np.testing.assert_array_equal(tifffile.imread("out.tif"), expected)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("denose in.tif out.tif", "'denoise'"),
        ("in.tif out.tif", "nlm-stream denoise IN OUT"),
        ("denoise in.tif out.tif --strenght 1", "'--strength'"),
        ("denoise in.tif out.tif --method adaptve", "Did you mean 'adaptive'"),
        ("denoise in.tif out.tif --method classic --kernel gausian", "Did you mean 'gaussian'"),
        ("denoise in.tif out.tif --noise poison", "Did you mean 'poisson'"),
        ("denoise in.tif out.tif --scheme full", "--method adaptive"),
        ("denoise in.tif out.tif --method edge --no-preselect", "--method ct"),
        ("denoise in.tif out.tif --model model.json --method ct", "beside --model"),
        ("denoise in.tif out.tif --model model.json --patch-radius 2", "--patch-radius cannot"),
        ("denoise in.tif out.tif --model model.json --alpha 0.1", "--alpha cannot"),
        ("denoise in.tif out.tif --model in.tif", "in.tif"),
        ("denoise in.tif out.tif --tile 64x64", "commas"),
        ("denoise in.tif out.tif --sigma five", "'five'"),
        ("denoise in.tif out.tif --sigma -1", "sigma"),
        ("denoise in.tif out.tif --nodata none", "'none' is not a number"),
        ("denoise in.tif out.tif --patch-radius -1", "patch_radius"),
        ("denoise in.tif out.tif --strength 0", "strength"),
        ("denoise in.tif out.tif --workers 0", "workers"),
        ("denoise in.tif out.tif --memory lots", "2GB"),
        ("denoise in.tif", "OUT"),
        ("denoise 1.tif 2.tif 3.tif out.tif", "quotes"),
        ("denoise missing.tif out.tif", "missing.tif"),
        ("info missing.tif", "missing.tif"),
    ],
)
def test_a_mistake_gets_one_line_with_the_cure(refusal, noisy, line, words):
    assert words in refusal(line)


@pytest.mark.parametrize("command", ["", "denoise", "fit", "preview", "info"])
def test_help_has_examples(run, command):
    code, out, err = run(f"{command} --help")
    assert (code, err) == (0, "")
    assert f"  nlm-stream {command}" in out.partition("Examples:")[2]


def test_version(run):
    assert run("--version") == (0, f"nlm-stream {nlm.__version__}\n", "")


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "nlm_stream", "denoise", "--help"]
    finished = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in finished.stderr.splitlines()}
    assert "--patch-radius" in finished.stdout
    assert "click" in loaded
    assert not loaded & {"numba", "dask", "zarr", "scipy", "PIL"}
