"""Adjustments to numpydoc and autodoc, for the pages of the Python API."""

import inspect
import re
from functools import cached_property

from docutils import nodes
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
    entries = list(NumpyDocString(inspect.getdoc(documented))["Attributes"])
    for member, value in inspect.getmembers(documented):
        if isinstance(value, property | cached_property) and not member.startswith("_"):
            entries.append((member, "", inspect.getdoc(value).splitlines()))
    described = []
    for member, kind, text in sorted(entries, key=lambda entry: entry[0] == "info"):
        described += [f".. py:attribute:: {member}", f"   :type: {kind}" if kind else "", ""]
        described += [*(f"   {line}" for line in text), ""]
    if described:
        # They follow the summary and any parameters, and precede the examples.
        later = (n for n, line in enumerate(lines) if line.startswith(".. seealso::"))
        at = next(later, len(lines))
        lines[at:at] = ["", ".. rubric:: Attributes", "", *described]


def _keep_straight_quotes(app, what, name, documented, options, lines):
    """Set the strings in a parameter's type as code, so that their quotes are not curled."""
    for number, line in enumerate(lines):
        if re.match(r" *\*\*\w+\*\* : ", line):
            lines[number] = re.sub(r'"[\w-]+"', r"\\ ``\g<0>``\\ ", line)


def _hide_stand_ins(app, document):
    """Drop the value of a named type that holds ``Any``, which stands in for an unloaded class."""
    if app.env.docname.endswith("distdeim.typing"):
        for paragraph in list(document.findall(nodes.paragraph)):
            if re.match(r"alias of .*\bAny", paragraph.astext()):
                paragraph.parent.remove(paragraph)


def _unlink_scikit_learn(app, environment, node, text):
    """Show as plain text what an inherited docstring links to in scikit-learn's own manual."""
    is_inherited = "generated/distdeim.sklearn." in node.get("refdoc", "")
    return text if is_inherited and node["reftype"] in ("ref", "term") else None


def setup(app):
    app.connect("autodoc-process-docstring", _remove_attributes, priority=400)
    app.connect("autodoc-process-docstring", _append_attributes, priority=600)
    app.connect("autodoc-process-docstring", _keep_straight_quotes, priority=600)
    app.connect("doctree-read", _hide_stand_ins)
    app.connect("missing-reference", _unlink_scikit_learn)
    return {"parallel_read_safe": True}
