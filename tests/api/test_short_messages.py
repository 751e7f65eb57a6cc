"""No error prints a whole array, list, table or long text."""

import inspect
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import distdeim
from distdeim.convert import convert
from distdeim.errors import abbreviated
from tests.matrices import gaussian

A = gaussian(20, 12)
# NumPy prints up to a thousand entries in full.
LARGE = {
    "array": gaussian(30, 30),
    "vector": np.arange(900) + 0.5,
    "list": [number + 0.5 for number in range(5000)],
    "names": [f"name {number}" for number in range(5000)],
    "nested": [list(range(100, 200))] * 100,
    "dict": {f"name {number}": number for number in range(5000)},
    "frame": pd.DataFrame(gaussian(50, 15)),
    "field": xr.DataArray(gaussian(30, 30)),
    "text": "word " * 5000,
}
REQUIRED = {
    distdeim.select: {"k": 3},
    distdeim.svd: {"k": 3},
    distdeim.cur: {"k": 3},
    distdeim.place: {"count": 3},
    distdeim.compare: {"ks": [2]},
    convert: {"out": "converted"},
}
#: A string is a valid value of these, and a scheduler's address would be looked up.
NO_TEXT = {"client", "out", "scratch"}


def messages(call, value):
    try:
        with warnings.catch_warnings(action="ignore"):
            call(value)
    except distdeim.InputError as error:
        return [str(error)]
    return []


def check(found, kind):
    """What may be a path or a label is cut only along with the whole message."""
    limit = 1500 if kind in ("text", "names", "dict") else 500
    long = {name: text[:200] for name, texts in found.items() for text in texts if text[limit:]}
    assert not long
    assert not [name for name, texts in found.items() if "\n" in "".join(texts)]


@pytest.mark.parametrize("kind", LARGE)
@pytest.mark.parametrize("function", REQUIRED, ids=lambda function: function.__name__)
def test_a_large_value_of_any_option_gives_a_short_error(function, kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    _, *parameters = inspect.signature(function).parameters.values()
    names = {each.name for each in parameters if each.kind != each.VAR_KEYWORD}
    found = {
        name: messages(
            lambda x, name=name: function(A, **REQUIRED[function] | {name: x}), LARGE[kind]
        )
        for name in names - (NO_TEXT if kind == "text" else set())
    }
    assert any(found.values())
    check(found, kind)


@pytest.mark.parametrize("kind", sorted(LARGE.keys() - {"text"}))
def test_a_large_argument_of_a_method_gives_a_short_error(kind):
    with warnings.catch_warnings(action="ignore"):
        modes, factors, network = distdeim.svd(A, 3), distdeim.cur(A, 3), distdeim.place(A, 3)
    calls = {
        "load": distdeim.load,
        "norm": factors.error,
        "to_csv": factors.to_csv,
        "save": factors.save,
        "transform": modes.transform,
        "inverse_transform": modes.inverse_transform,
        "interpolate": distdeim.select(modes).interpolate,
        "predict": network.predict,
        "score": network.score,
    }
    check({name: messages(call, LARGE[kind]) for name, call in calls.items()}, kind)


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (-(10**3000), "<an integer of 9966 bits>"),
        ("deim", "'deim'"),
        (("lat", 2.5), "('lat', 2.5)"),
        (list(range(100)), "[0, 1, 2, 3, 4, 5, ...]"),
        ([A], "[<ndarray of shape 20 x 12>]"),
        (pd.Series(range(9)), "<Series of shape 9>"),
    ],
    ids=["integer", "word", "tuple", "list", "array", "series"],
)
def test_a_small_value_is_shown_whole_and_a_large_one_by_its_start_or_shape(value, text):
    assert abbreviated(value) == text
