"""One declaration gives an option its keyword, its help, its flag and its part in a job."""

import inspect
import re

import pytest

import nlm_stream as nlm
from nlm_stream.cli.commands import denoise as command
from nlm_stream.options import checked, declared, identity_part
from tests.engine.support import noisy


@pytest.mark.parametrize("name", declared())
def test_keyword_help_flag_and_identity_follow_the_declaration(name):
    option, keyword = declared()[name], inspect.signature(nlm.denoise_file).parameters[name]
    assert (keyword.kind, keyword.default) == (keyword.KEYWORD_ONLY, option.default)
    assert f"{name} {option.help}" in re.sub(r"\s+", " ", nlm.denoise_file.__doc__)
    assert (name in {flag.name for flag in command.params}) == bool(option.section)
    assert (name in identity_part(checked({}))) == option.identity


def test_a_keyword_of_another_function_is_refused():
    with pytest.raises(TypeError, match="'tile'"):
        nlm.denoise(noisy((8, 8)), tile=4)


@pytest.mark.parametrize("name", ["tile", "chunks", "shards"])
@pytest.mark.parametrize(("sides", "cause"), [((0, 3), "1 or more"), ((3, 3, 3), "3 numbers")])
def test_sides_are_checked_alike(tmp_path, name, sides, cause):
    with pytest.raises(nlm.InputError, match=f"{name}.*{cause}"):
        nlm.denoise_file(noisy((16, 16)), tmp_path / "a.zarr", **{name: sides})
