"""Link inline code such as ``distdeim.cur`` to its page in the reference.

A Markdown page thus needs no Sphinx role, and reads well in the repository. A name that the
reference lacks gives a warning, and so fails the build.
"""

import re

from docutils import nodes
from docutils.utils import get_source_line
from sphinx import addnodes
from sphinx.application import Sphinx

PUBLIC_NAME = re.compile(r"distdeim(\.[A-Za-z]\w*)+")
NOT_LINKED = (nodes.reference, addnodes.pending_xref, nodes.title)


def link_public_names(app: Sphinx, document: nodes.document) -> None:
    for code in list(document.findall(nodes.literal)):
        name, (source, line) = code.astext(), get_source_line(code)
        on_a_page = str(source).endswith((".md", ".ipynb"))  # Docstrings have their own roles.
        if on_a_page and PUBLIC_NAME.fullmatch(name) and not isinstance(code.parent, NOT_LINKED):
            link = addnodes.pending_xref(
                "", code.deepcopy(), refdomain="py", reftype="obj", reftarget=name, refwarn=True
            )
            link.source, link.line = source, line
            code.replace_self(link)


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("doctree-read", link_public_names)
    return {"parallel_read_safe": True}
