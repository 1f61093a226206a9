"""What a stored pickle holds, and what it must not."""

import json
import os
import pickle
import pickletools
import shutil
import sys
import sysconfig
import types
from os import environ
from pathlib import Path

import cloudpickle
import pytest
import torch
from commands import QUICK
from pyarrow import fs

import ats_ray as ats
from ats_ray._storage import bytecode, code
from ats_ray._storage.pickles import from_stored, to_stored

SECRET = "the-hidden-secret"
SCALE = 3.0


class Layers(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = torch.nn.ModuleList([torch.nn.Linear(2, 3), torch.nn.Linear(3, 1)])

    @torch.enable_grad()
    def forward(self, x, gain=lambda: 2):
        for layer in self.layers:
            x = gain() * torch.tanh(layer(x))
        return super().__getattr__("layers")[1].bias + x


def power(x, n=3):
    return x * power(x, n - 1) if n else SCALE


def made(offset):
    return (lambda x: torch.sin(x) + offset), (lambda x: torch.cos(x) - sum(offset * k for k in range(3)))


def on_another_python(value, monkeypatch):
    data = to_stored(value)
    monkeypatch.setattr(bytecode, "PYTHON", "3.99")
    found = from_stored(data, "This is code for {python}.")
    assert found.recompiled
    return found.value


def test_functions_closures_and_classes_are_compiled_again_from_their_source(monkeypatch):
    functions, x = [*made(2.0), power, Layers()], torch.rand(4, 2)
    expected = [function(x) for function in functions]
    for function, wanted in zip(on_another_python(functions, monkeypatch), expected, strict=True):
        assert torch.equal(function(x), wanted)
    assert Layers.forward.__wrapped__.__code__.co_filename == "<stored>"


def test_a_function_with_no_source_or_one_edited_since_is_refused_when_called(monkeypatch):
    Path("payoffs.py").write_text("offset = 1\ndef outer(a):\n    return lambda x: x + a\n")
    names = {}
    exec(compile(Path("payoffs.py").read_text(), str(Path("payoffs.py").resolve()), "exec"), names)
    Path("payoffs.py").write_text("offset = 1\ndef outer(a):\n    return lambda x: x - a\n")
    for function in on_another_python([names["outer"](1), eval("lambda x: 2 * x")], monkeypatch):
        with pytest.raises(ats.InputError, match=r"code for Python 3\.\d+\."):
            function(1)


def test_all_of_this_pythons_bytecode_is_known_as_its_own():
    for module in (pickletools, shutil, json.decoder):
        top = compile(Path(module.__file__).read_text(), "", "exec")
        for each in bytecode._with_nested(top):
            assert bytecode.is_native(cloudpickle.Pickler.dispatch_table[types.CodeType](each)[1])


@pytest.mark.skipif(sys.version_info[:2] == (3, 13), reason="its own")
def test_bytecode_that_would_compute_something_else_is_known_as_foreign():
    fields = list(cloudpickle.Pickler.dispatch_table[types.CodeType]((lambda t, x: 0.05 * x).__code__)[1])
    fields[6] = bytes.fromhex("9500530155012d0500002400")  # as 3.13 compiles it; on 3.11 it returns x
    assert not bytecode.is_native(fields)


def test_nothing_private_is_named_and_a_captured_solution_outlives_its_folder():
    class Diamond(ats.Domain):
        bounds = ([-1.0, -1.0], [1.0, 1.0])

        def contains(self, x):
            return ats.Box.contains(ats.Box(*self.bounds), x) & (x.abs().sum(1) <= 1)

    prior = ats.solve(
        ats.Elliptic(domain=Diamond(), diffusion=1.0, boundary=ats.Dirichlet(power_sum)), out="a", **QUICK
    )
    data, x = to_stored((prior, prior.gradient, Diamond(), ats.load, ats.problem("hjb", dim=2))), torch.rand(3, 2) / 2
    named = set()

    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(module)
            return super().find_class(module, name)

    for pickled in (data, Path("a/equation.pickle").read_bytes()):
        Path("pickled").write_bytes(pickled)
        with Path("pickled").open("rb") as file:
            Watching(file).load()
    assert named and not [module for module in named if module.startswith("ats_ray.")]
    shutil.rmtree("a")
    solution, gradient, *_ = from_stored(data, "").value
    assert torch.equal(solution(x), prior(x)) and torch.equal(gradient(x), prior.gradient(x))
    assert solution.summary == prior.summary and len(solution.history) and solution.equation.dim == 2


def power_sum(x):
    return power(x).sum(1)


def test_keys_that_functions_hold_are_left_out(monkeypatch):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", f"{SECRET}-1")
    monkeypatch.setenv("DATABASE", f"{SECRET}-2")
    key, large = os.environ["AWS_SECRET_ACCESS_KEY"], torch.rand(100_000)  # enough for several frames
    store = fs.S3FileSystem(access_key="id", secret_key=f"{SECRET}-3", region="x", endpoint_override="127.0.0.1:9")

    def holding(uri="s3://id:the-hidden-secret-4@bucket/run?region=x"):
        return uri, key, environ["DATABASE"], large, "https://example.org/?"

    with pytest.warns(RuntimeWarning, match="hold a key"):
        data = to_stored((holding, store))
    assert SECRET.encode() not in data and b"s3://bucket/run" in data.rpartition(b"sources")[2]
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "id")
    uri, key, variable, tensor, plain = from_stored(data, "").value[0]()
    assert (uri, key, variable, plain) == ("s3://bucket/run?region=x", "", f"{SECRET}-2", "https://example.org/?")
    assert torch.equal(tensor, large)


def test_a_parameter_is_stored_without_its_key():
    Path("heat.py").write_text(
        "import ats_ray as ats\n"
        "def heat(prior):\n"
        "    return ats.Parabolic(x0=[0.0], horizon=1.0, diffusion=1.0, terminal=lambda x: x[:, 0])\n"
    )
    from ats_ray._problems.sources import find_equation

    ats.solve(find_equation("heat.py:heat", {"prior": f"s3://id:{SECRET}@bucket/prior"}), out="run", **QUICK)
    assert json.loads(Path("run/settings.json").read_text())["problem"]["parameters"] == {"prior": "s3://bucket/prior"}


def test_on_windows_installed_packages_are_not_the_users_code(monkeypatch):
    files = {"standard": r"c:\Python\lib\os.py", "installed": r"D:\v\Lib\site-packages\a.py", "own": r"C:\work\own.py"}
    for name, file in files.items():
        monkeypatch.setitem(sys.modules, name, types.ModuleType(name))
        sys.modules[name].__file__ = file
    monkeypatch.setattr(sysconfig, "get_paths", lambda: {"stdlib": r"C:\Python\Lib"})
    assert {module.__name__ for module in code._user_modules()} & set(files) == {"own"}
