"""Every public name is in the API reference, with its parameters, what it returns, and an example that runs."""

import doctest
import inspect
import re
import shutil

import numpy as np
import pytest
from scipy import stats

import nlframe as nl
from scripts import reference
from tests.helpers import ROOT

NAMES = [name for names in reference.SECTIONS.values() for name in names]
NOT_BUILT_BY_USERS = (nl.Result, nl.System, reference.named("Output"), Exception)


def section(thing, heading):
    found = re.search(rf"^{heading}\n-+\n(.*?)(?=^\w+\n---|\Z)", inspect.getdoc(thing), re.S | re.M)
    return found[1] if found else ""


def test_the_reference_and_the_overview_have_every_export():
    assert sorted(NAMES) == sorted([*nl.__all__, "Output"])
    overview = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in nl.__all__ if f"`{name}" not in overview] == []


@pytest.mark.parametrize("name", NAMES)
def test_parameters_and_returns_are_described(name):
    for thing in reference.with_members(name):
        if inspect.isclass(thing) and issubclass(thing, NOT_BUILT_BY_USERS):
            continue
        signature = inspect.signature(thing)
        entries = re.findall(r"^(\w[\w, ]*?)(?: :|$)", section(thing, "Parameters"), re.M)
        assert set(re.findall(r"\w+", " ".join(entries))) == set(signature.parameters) - {"self"}, thing
        if not inspect.isclass(thing):
            assert bool(section(thing, "Returns")) == (signature.return_annotation is not None), thing


@pytest.mark.parametrize("name", NAMES)
def test_the_examples_run(name):
    """A method's example may go on from its class's."""
    shutil.copy(ROOT / "examples" / "part.msh", ".")
    names = {"nl": nl, "np": np, "stats": stats, "__name__": "example"}
    for thing in reference.with_members(name):
        test = doctest.DocTestParser().get_doctest(section(thing, "Examples"), names, str(thing), None, 0)
        outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test, clear_globs=False)
        assert outcome.attempted > 0, thing
        assert outcome.failed == 0, thing
        names = test.globs
