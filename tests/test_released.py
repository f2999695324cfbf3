"""What was released keeps working: the import paths and the signatures of docs/api.md."""

import inspect
import json
from pathlib import Path
from pkgutil import resolve_name

import pytest

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text(encoding="utf-8"))


def describe(function):
    """Each parameter's name, with its kind and its default."""
    return [[p.name, p.kind.name, repr(p.default)] for p in inspect.signature(function).parameters.values()]


@pytest.mark.parametrize("path", RELEASED)
def test_a_released_call_is_still_valid(path):
    before, now = RELEASED[path], describe(resolve_name(path))
    positional = [parameter for parameter in before if parameter[1].startswith("POSITIONAL")]
    assert now[: len(positional)] == positional
    required, kinds = repr(inspect.Parameter.empty), [parameter[:2] for parameter in now]
    # One that was required may be given a default.
    assert [p for p in before if p not in now and not (p[2] == required and p[:2] in kinds)] == []
    assert [p for p in now if p not in before and p[2] == required] == []


def test_the_warning_is_still_a_user_warning():
    assert issubclass(resolve_name("xdiffcast.DataWarning"), UserWarning)
