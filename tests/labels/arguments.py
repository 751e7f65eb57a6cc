"""The way that every argument with a value for each row takes."""

from distdeim.labels.alignment import align
from distdeim.readers.fields import load_field


def aligned(places, value, option="weights", at=None):
    return align(places, load_field(value, places, option), option, at).values()
