"""Link inline code such as ``distdeim.cur`` to its page in the reference.

A Markdown page thus needs no Sphinx role, and reads well in the repository. A name that the
reference lacks gives a warning, and so fails the build.
"""

import re

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx

PUBLIC_NAME = re.compile(r"distdeim(\.[A-Za-z]\w*)+")
LINKS_AND_TITLES = (nodes.reference, addnodes.pending_xref, nodes.title)


def link_public_names(app: Sphinx, document: nodes.document) -> None:
    if not str(document["source"]).endswith((".md", ".ipynb")):
        return
    for code in list(document.findall(nodes.literal)):
        name = code.astext()
        if PUBLIC_NAME.fullmatch(name) and not isinstance(code.parent, LINKS_AND_TITLES):
            link = addnodes.pending_xref(
                "", code.deepcopy(), refdomain="py", reftype="obj", reftarget=name, refwarn=True
            )
            link.source, link.line = code.source, code.line
            code.replace_self(link)


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("doctree-read", link_public_names)
    return {"parallel_read_safe": True}
