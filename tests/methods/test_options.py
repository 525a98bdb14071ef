from dataclasses import FrozenInstanceError

import numpy as np
import pytest

import nlm_stream as nlm
from nlm_stream.methods.casting import cast


@pytest.mark.parametrize(
    ("method", "name", "value"),
    [
        (nlm.Classic, "patch_radius", -1),
        (nlm.Classic, "patch_radius", 1.5),
        (nlm.Classic, "patch_radius", True),
        (nlm.Classic, "search_radius", 10**6),
        (nlm.Classic, "search_radius", (1, -2)),
        (nlm.Classic, "strength", 0),
        (nlm.Classic, "strength", float("nan")),
        (nlm.Classic, "kernel", "gausian"),
        (nlm.Adaptive, "scheme", None),
        (nlm.Edge, "edge_weight", None),
        (nlm.Reduced, "alpha", 1),
        (nlm.Prefiltered, "blur", -1),
        (nlm.CT, "gradient", 1.1),
        (nlm.CT, "preselect", "no"),
    ],
)
def test_a_bad_field_is_refused_by_name(method, name, value):
    with pytest.raises(nlm.InputError, match=name):
        method(**{name: value})


def test_options_are_frozen_values():
    method = nlm.Classic(patch_radius=np.array([1, 2]), strength=1)
    assert {method} == {nlm.Classic(patch_radius=(1, 2), strength=1.0)}
    with pytest.raises(FrozenInstanceError):
        method.strength = 2


def test_a_mistyped_name_gets_a_suggestion():
    with pytest.raises(nlm.InputError, match="Did you mean 'adaptive'"):
        nlm.denoise(np.zeros((8, 8)), "adaptiv")


def test_radii_must_match_the_axes():
    with pytest.raises(nlm.InputError, match="2 spatial axes"):
        nlm.denoise(np.zeros((8, 8)), nlm.Classic(search_radius=(1, 2, 3)), sigma=1)


@pytest.mark.parametrize(("z", "patch", "search"), [(1.2, 1, 3), (3, 0, 1), (50, 0, 0)])
def test_default_radii_follow_the_voxel_size(z, patch, search):
    image = nlm.Image(np.zeros((9, 9, 9)), "zyx", (z, 1, 1), ("micrometer",) * 3)
    found = nlm.fit(image, "classic", sigma=1).statistics
    assert (found["patch_radius"], found["search_radius"]) == ((patch, 1, 1), (search, 3, 3))


@pytest.mark.parametrize(
    ("values", "source", "target", "expected"),
    [
        ([-20, 0.5, 1.5, 254.6, 300, np.nan, np.inf], "f4", "u1", [0, 0, 2, 255, 255, 0, 255]),
        ([-3e9, 3e9], "f4", "i4", [-(2**31), 2**31 - 1]),
        ([-1, 1e30], "f8", "u8", [0, 2**64 - 2048]),
        ([-5, 200], "i2", "u1", [0, 200]),
        ([2**63 + 1], "u8", "i8", [2**63 - 1]),
        ([1e6, -np.inf], "f4", "f2", [65504, -np.inf]),
    ],
)
def test_casting_rounds_and_clips(values, source, target, expected):
    assert cast(np.array(values, source), np.dtype(target)).tolist() == expected
