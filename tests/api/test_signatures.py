"""The entry points spell out their arguments, and stay in step with the settings."""

import inspect

import pytest

import ats_ray as ats
from ats_ray._base.settings import MAY_CHANGE_ON_RESUME, Options


@pytest.mark.parametrize(("function", "names"), [(ats.solve, Options.model_fields), (ats.resume, MAY_CHANGE_ON_RESUME)])
def test_each_setting_is_an_argument_of_the_same_type(function, names):
    arguments = inspect.signature(function).parameters
    found = {name: (each.annotation, each.default) for name, each in arguments.items() if name in Options.model_fields}
    assert found == {name: (Options.model_fields[name].annotation, None) for name in names}


@pytest.mark.parametrize("function", [ats.solve, ats.resume, ats.Sampler])
def test_each_argument_is_described(function):
    assert [name for name in inspect.signature(function).parameters if f"{name}: " not in function.__doc__] == []
    assert "Raises:" in function.__doc__


def test_a_misspelt_keyword_is_answered_with_the_right_one():
    with pytest.raises(ats.InputError, match="'tolerence'; did you mean 'tolerance'"):
        ats.solve("poisson", tolerence=1e-3)
    with pytest.raises(ats.InputError, match="'shard'; did you mean 'shards'"):
        ats.resume("run", shard=0)
