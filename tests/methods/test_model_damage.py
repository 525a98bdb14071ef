"""A damaged model file is refused quickly, or still gives a model that can be planned with."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import nlm_stream as nlm
from nlm_stream.engine.request import Request
from nlm_stream.methods.model.model import halo_of, working_bytes
from tests.fuzzing import fuzz

SAMPLES = sorted(Path(__file__).with_name("models").glob("*/*.json"))


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_any_damage_is_survived(tmp_path, sample):
    path, axes = Path(shutil.copy(sample, tmp_path)), nlm.Model.load(sample).axes
    image = np.zeros([{"c": 2, "s": 3}.get(axis, 16) for axis in axes], "float32")

    def read():
        model = nlm.Model.load(path)
        assert model.method.__class__.__name__.lower() in str(model).lower()
        layout = Request(image, model, {"axes": axes}).source.layout
        assert max(halo_of(model, layout)) < 1000 and working_bytes(model) > 0

    assert fuzz(path, read, 30) > 15
