"""The way that every argument with a value for each row takes."""

from distdeim.io.fields import load_field
from distdeim.labels.alignment import align


def aligned(places, value, option="weights", at=None):
    return align(places, load_field(value, places, option), option, at).values()
