"""Two additions to numpydoc, for the pages of the Python API."""

import inspect
from functools import cached_property

from numpydoc.docscrape import NumpyDocString


def _remove_attributes(app, what, name, documented, options, lines):
    """Take the section Attributes from numpydoc, whose list of them has no link targets."""
    if what == "class" and "Attributes" in lines:
        start = lines.index("Attributes")
        titles = (n for n in range(start + 2, len(lines) - 1) if lines[n + 1].startswith("---"))
        del lines[start : next(titles, len(lines))]


def _append_attributes(app, what, name, documented, options, lines):
    """Describe a class's attributes and properties, so that other pages can link to each."""
    if what != "class":
        return
    described = []
    for entry in NumpyDocString(inspect.getdoc(documented))["Attributes"]:
        described += [f".. py:attribute:: {entry.name}", "", f"   *{entry.type}*", ""]
        described += [*(f"   {line}" for line in entry.desc), ""]
    for member, value in inspect.getmembers(documented):
        if isinstance(value, property | cached_property) and not member.startswith("_"):
            described += [f".. py:attribute:: {member}", ""]
            described += [*(f"   {line}" for line in inspect.getdoc(value).splitlines()), ""]
    if described:
        # They follow the summary and any parameters, and precede the examples.
        later = (n for n, line in enumerate(lines) if line.startswith(".. seealso::"))
        at = next(later, len(lines))
        lines[at:at] = ["", ".. rubric:: Attributes", "", *described]


def _unlink_scikit_learn(app, environment, node, text):
    """Show as plain text what an inherited docstring links to in scikit-learn's own manual."""
    is_inherited = "generated/distdeim.sklearn." in node.get("refdoc", "")
    return text if is_inherited and node["reftype"] in ("ref", "term") else None


def setup(app):
    app.connect("autodoc-process-docstring", _remove_attributes, priority=400)
    app.connect("autodoc-process-docstring", _append_attributes, priority=600)
    app.connect("missing-reference", _unlink_scikit_learn)
    return {"parallel_read_safe": True}
