"""Labels that are decimal numbers, such as coordinates, or times in a header."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from distdeim.arrays import Array
from distdeim.labels.axes import Axis
from distdeim.readers.delimited.layout import Layout

#: Leading zeros, long runs of digits and the likes of "1E5" mark names, and not numbers.
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?((0|[1-9][0-9]*)[{mark}][0-9]*|[{mark}][0-9]+)([eE][-+]?[0-9]+)?"
        r"|-?(0|[1-9][0-9]{0,14})([eE][-+][0-9]+)?"
    )
    for mark in ".,"
}
_THOUSANDS = re.compile(r"-?[1-9][0-9]{0,2}([.,][0-9]{3})?")
_MISSING = {"", "nan", "NaN", "NA"}


def with_decimals(axis: Axis, layout: Layout) -> Axis:
    """Turn each column of labels into numbers, if that loses nothing.

    Parameters
    ----------
    axis : Axis
        The labels of a table's rows or columns, as text or integers.
    layout : Layout
        The table's layout, which gives its delimiter and decimal mark.

    Returns
    -------
    Axis
        Labels stay text if any is no plain number, or if two spell one number, as 1.1 and 1.10 do.
    """
    return replace(axis, values=tuple(_decimals(labels, layout) for labels in axis.values))


def _decimals(labels: Array, layout: Layout) -> Array:
    if labels.dtype.kind != "U" or not len(labels):
        return labels
    if labels[0] not in _MISSING and not any(x.fullmatch(labels[0]) for x in _NUMBERS.values()):
        return labels
    texts = labels.tolist()
    distinct = set(texts) - _MISSING
    mark = layout.cells.decimal
    if not all(map(_NUMBERS[mark].fullmatch, distinct)):
        # A table of whole numbers does not show its mark, so the labels may have the other one.
        mark = "," if mark == "." else "."
        ambiguous = mark == layout.delimiter or all(map(_THOUSANDS.fullmatch, distinct))
        if ambiguous or not all(map(_NUMBERS[mark].fullmatch, distinct)):
            return labels
    if all(text.lstrip("-").isdigit() for text in distinct) and "-0" not in distinct:
        return labels  # These are whole numbers beside blanks, which are likelier to be names.
    numbers = np.array([np.nan if x in _MISSING else float(x.replace(mark, ".")) for x in texts])
    # As bits, the -0 that simulations write differs from 0.
    different = np.unique(numbers[np.isfinite(numbers)].view(np.int64))
    return numbers if len(different) == len(distinct) else labels
