"""Each public function, class and method names its parameters and has an example that runs."""

import doctest
import inspect
import re

import pytest
from surface import MADE_BY_FIT_OR_LOAD, public_objects

# Methods that NumPyro, Pyro or torch define and document. Their class has the example.
INTERFACES = {
    "cleanup", "diagnostics", "forward", "get_constrain_fn", "get_diagnostics_str", "init",
    "log_prob", "logging", "postprocess_fn", "refresh", "sample", "setup", "wrap_model",
}  # fmt: skip
INTERFACES |= {"propose", "keep", "undo"}  # which work only together, and within a kernel


def documented_objects():
    """A method that several classes inherit is listed once."""
    found = {}
    for path, value in public_objects():
        if inspect.isclass(value) or inspect.isfunction(value) or inspect.ismethod(value):
            owner, _, name = value.__qualname__.rpartition(".")
            if not (owner and name in INTERFACES) or owner == "Run":
                found.setdefault(getattr(value, "__func__", value), pytest.param(value, id=path))
    return list(found.values())


def parameters_of(value):
    if not inspect.isclass(value):
        return [name for name in inspect.signature(value).parameters if name != "self"]
    if issubclass(value, Exception) or value.__name__ in MADE_BY_FIT_OR_LOAD:
        return []
    return getattr(value, "_fields", None) or parameters_of(value.__init__)


def doctest_of(value):
    return doctest.DocTestParser().get_doctest(value.__doc__ or "", {}, value.__qualname__, None, 0)


each_object = pytest.mark.parametrize("value", documented_objects())


@each_object
def test_docstring_has_an_example_with_a_result(value):
    assert "Examples:" in (value.__doc__ or "")
    assert any(example.want for example in doctest_of(value).examples)


@each_object
def test_docstring_describes_each_parameter(value):
    prose = inspect.cleandoc(value.__doc__ or "").partition("Examples:")[0]
    parameters = list(parameters_of(value))
    if section := re.search(r"^(?:Args|Attributes):\n((?: .*\n?)+)", prose, re.MULTILINE):
        assert re.findall(r"^    (\S[^:]*):", section[1], re.MULTILINE) == parameters
    else:
        assert [name for name in parameters if f"`{name}`" not in prose] == []


@pytest.mark.system
@each_object
def test_example_runs(value, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    report = []
    results = doctest.DocTestRunner(verbose=False).run(doctest_of(value), out=report.append)
    assert not results.failed, "".join(report)
