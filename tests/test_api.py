import doctest
import inspect
import runpy

import pytest
from helpers import ROOT

import wolbfem


@pytest.mark.parametrize("name", wolbfem.__all__)
def test_a_public_name_explains_its_arguments_and_has_an_example_that_runs(name, tmp_path, monkeypatch):
    thing = getattr(wolbfem, name)
    text = inspect.getdoc(thing)
    if inspect.isfunction(thing):
        assert [each for each in inspect.signature(thing).parameters if f"    {each}: " not in text] == []
        assert "Returns:" in text
    assert "Example:" in text
    monkeypatch.chdir(tmp_path)
    tests = doctest.DocTestFinder().find(thing, name, globs={})
    assert [test.name for test in tests if doctest.DocTestRunner().run(test).failed] == []


def test_the_reference_is_that_of_the_docstrings():
    writer = runpy.run_path(str(ROOT / "scripts/write_api.py"))
    assert writer["page"]() == writer["PAGE"].read_text("utf-8"), "run `make reference`"
