import ast
import dataclasses
import inspect
import re
from pathlib import Path

import pytest

import torchdenoise as td
from torchdenoise.io.options import ReadKeywords, ReadOptions
from torchdenoise.pulses.streams import PulseKeywords, PulseOptions
from torchdenoise.solvers.options import FitKeywords, FitOptions


def test_editors_see_each_public_name_where_python_finds_it():
    tree = ast.parse(Path(td.__file__).read_text())
    (checking,) = (node for node in tree.body if isinstance(node, ast.If))
    seen = {alias.name: node.module for node in checking.body for alias in node.names}
    assert seen == {name: getattr(td, name).__module__ for name in td.__all__}
    assert sorted(td._HOME_OF) == sorted(td.__all__)


def test_no_public_signature_says_any():
    for name in td.__all__:
        public = getattr(td, name)
        members = [key for key in vars(public) if key == "__init__" or not key.startswith("_")]
        for function in [getattr(public, key) for key in members] if inspect.isclass(public) else [public]:
            for annotation in getattr(function, "__annotations__", {}).values():
                assert not re.match(r"(typing\.)?Any\b", str(annotation)), function


@pytest.mark.parametrize(
    ("keywords", "options"), [(FitKeywords, FitOptions), (ReadKeywords, ReadOptions), (PulseKeywords, PulseOptions)]
)
def test_the_typed_keywords_are_the_options(keywords, options):
    assert list(keywords.__annotations__) == [field.name for field in dataclasses.fields(options)]
