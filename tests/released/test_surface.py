"""A program written against a release keeps working."""

import inspect

import surface

import ppl_pos


def test_nothing_that_was_released_is_gone_or_changed():
    assert sorted(surface.recorded() - surface.facts()) == []


def test_all_that_is_public_is_recorded():
    new = sorted(surface.facts() - surface.recorded())
    assert new == [], "if these are to stay for good, run: python tests/released/surface.py"


def test_a_renamed_or_newly_required_argument_is_a_break(monkeypatch):
    signature = inspect.signature(ppl_pos.load)
    folder, model, encoding, *rest = signature.parameters.values()
    renamed, required = model.replace(name="program"), encoding.replace(default=encoding.empty)
    changed = [folder, renamed, required, *rest]
    monkeypatch.setattr(ppl_pos.load, "__signature__", signature.replace(parameters=changed), False)
    assert surface.recorded() - surface.facts() == {
        "ppl_pos.load needs (folder)",
        "ppl_pos.load takes encoding=None",
        "ppl_pos.load takes model=None",
    }
