"""Everything public explains itself in an editor, and its examples are true."""

import doctest
import inspect

import numpy as np
import pytest
import xarray as xr

import bandmorph as bm
from bandmorph.api import OPERATORS


def members(module, prefix=""):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from members(value, f"{name}.")
        elif callable(value):
            yield prefix + name, value


PUBLIC = dict(members(bm))
ACCESSOR = xr.DataArray([[0]]).morph
METHODS = {f"morph.{n}": getattr(ACCESSOR, n) for n in dir(ACCESSOR) if not n.startswith("_")}
FUNCTIONS = {name: value for name, value in PUBLIC.items() if not inspect.isclass(value)} | METHODS


def examples_of(name, value):
    names = {"np": np, "bm": bm}
    return doctest.DocTestParser().get_doctest(inspect.getdoc(value) or "", names, name, None, 0)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_has_a_real_signature_and_an_example(name):
    function = FUNCTIONS[name]
    signature = inspect.signature(function)
    for parameter in signature.parameters.values():
        assert parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD), parameter
        assert parameter.annotation is not parameter.empty, parameter
    assert signature.return_annotation is not signature.empty
    assert inspect.getdoc(function).partition("\n\n")[0].endswith(".")
    sources = "".join(example.source for example in examples_of(name, function).examples)
    assert f"{name.rpartition('.')[2]}(" in sources


@pytest.mark.parametrize("name", [name for name in PUBLIC if name not in FUNCTIONS])
def test_a_class_is_described(name):
    assert PUBLIC[name].__doc__.partition("\n\n")[0].strip().endswith(".")


def test_each_operator_is_public_and_a_method_with_the_same_examples():
    for name, operator in OPERATORS.items():
        assert PUBLIC[name] is operator.function
        method, function = (examples_of(name, f) for f in (METHODS[f"morph.{name}"], PUBLIC[name]))
        assert [e.source for e in method.examples] == [e.source for e in function.examples]


@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if ">>>" in value.__doc__])
def test_the_examples_of_a_docstring_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    report, flags = [], doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    runner = doctest.DocTestRunner(verbose=False, optionflags=flags)
    failed, attempted = runner.run(examples_of(name, PUBLIC[name]), out=report.append)
    assert attempted and not failed, "".join(report)
