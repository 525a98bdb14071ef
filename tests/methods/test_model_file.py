import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nlm_stream as nlm
from nlm_stream.methods.registry import FILTERS

# One model a method in each released format. They are never written again.
SAMPLES = Path(__file__).parent / "models"


def sample(method="classic"):
    return json.loads((SAMPLES / "version-1" / f"{method}.json").read_text())


def holds(new, old):
    """Whether every value of a document is in another, which may have more keys."""
    if isinstance(old, dict):
        return all(holds(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == old


@pytest.mark.parametrize("path", sorted(SAMPLES.glob("version-[23]/*.json")), ids=lambda p: p.stem)
def test_a_model_of_version_2_or_3_opens_whole_and_denoises(path, tmp_path):
    model, stored = nlm.Model.load(path), json.loads(path.read_text())
    model.save(tmp_path / "again.json")
    again = json.loads((tmp_path / "again.json").read_text())
    assert holds(again, stored | {key: again[key] for key in ("written_by", "format_version")})
    shape = [3 if axis in "ts" else 40 for axis in model.axes]
    noise = np.random.default_rng(0).normal(0, model.sigma[0] / 2, shape).astype(np.float32)
    assert (nlm.denoise(100 + noise, model) - 100).std() < 0.7 * noise.std()


@pytest.mark.parametrize("method", FILTERS)
def test_a_version_1_model_opens_whole_and_denoises(method, tmp_path):
    model = nlm.Model.load(SAMPLES / "version-1" / f"{method}.json")
    model.save(tmp_path / "again.json")
    again = json.loads((tmp_path / "again.json").read_text())
    assert holds(
        again, sample(method) | {key: again[key] for key in ("written_by", "format_version")}
    )
    noise = np.random.default_rng(0).normal(0, model.sigma[0], (40, 40)).astype(np.float32)
    assert (nlm.denoise(100 + noise, model) - 100).std() < 0.6 * noise.std()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_model_saved_again_by_an_editor_opens(encoding, tmp_path):
    text = json.dumps(sample(), indent=4, sort_keys=True).replace("\n", "\r\n")
    (tmp_path / "model.json").write_bytes(text.encode(encoding))
    assert nlm.Model.load(tmp_path / "model.json").method == nlm.Classic()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "not JSON"),
        ("[1, 2]", "not a model"),
        (json.dumps(sample())[:-9], "not JSON"),
        (json.dumps(sample() | {"format_version": 99, "written_by": "7.1"}), r"7\.1.*Upgrade"),
        (json.dumps(sample() | {"method": "magic"}), "Unknown method"),
        (json.dumps(sample() | {"channels": []}), "channels"),
        (json.dumps(sample()).replace('"strength": 0.8', '"strength": -1'), "strength"),
        (json.dumps(sample()).replace('"offset": 0.0', '"ofset": 5'), "ofset"),
    ],
    ids=range(8),
)
def test_a_bad_model_is_refused_with_its_name_and_the_cause(text, cause, tmp_path):
    (tmp_path / "model.json").write_text(text)
    with pytest.raises(nlm.InputError, match=f"model.json.*{cause}"):
        nlm.Model.load(tmp_path / "model.json")


def places(node):
    for key in node if isinstance(node, dict) else range(min(len(node), 3)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


@settings(max_examples=300)
@given(data=st.data())
def test_any_edit_is_refused_or_gives_a_model_that_saves_again(data, tmp_path_factory):
    document = json.loads(data.draw(st.sampled_from(sorted(SAMPLES.glob("*/*.json")))).read_text())
    node, key = data.draw(st.sampled_from(list(places(document))))
    scalars = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3)
    node[key] = data.draw(scalars | st.lists(scalars, max_size=3))
    path = tmp_path_factory.getbasetemp() / "edited.json"
    path.write_text(json.dumps(document))
    try:
        model = nlm.Model.load(path)
    except nlm.InputError as error:
        assert "edited.json" in str(error)
    else:
        model.save(path)
        assert str(nlm.Model.load(path)) == str(model)
