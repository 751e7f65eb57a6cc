"""The directive ``command-help``, which renders the help of a command as part of a page.

Its content is the line that prints the same help in a terminal, such as ``distdeim svd --help``.
A reader of the Markdown source thus sees a command that is worth running.
"""

import re
from pathlib import Path

import click
from docutils import nodes
from sphinx.util.docutils import SphinxDirective

import distdeim
from distdeim.cli import main

#: What is typed: text in single quotes, a flag, or the suffix of a name.
_TYPED = re.compile(r"(?<!\w)'([^']+)'(?!\w)|(?<![\w-])(--?[a-z][a-z-]*|_[a-z]+)")
#: The width at which an example is continued on the next line.
_EXAMPLE_WIDTH = 68


class CommandHelp(SphinxDirective):
    has_content = True

    def run(self):
        package = Path(distdeim.__file__).parent
        for source in [*package.glob("cli/*.py"), *package.glob("options/*.py")]:
            self.env.note_dependency(source)
        match " ".join(self.content).split():
            case ["distdeim", "--help"]:
                return [_overview()]
            case ["distdeim", name, "--help"] if name in main.commands:
                return list(_reference(main.commands[name]))
        raise self.error("Write 'distdeim --help' or 'distdeim COMMAND --help' in the block.")


def _overview():
    """Return a table of the commands. Each links to its heading, ``distdeim NAME``."""
    body = nodes.tbody()
    for name, command in main.commands.items():
        link = nodes.reference("", "", nodes.literal(text=name), refid=f"distdeim-{name}")
        cells = nodes.paragraph("", "", link), _paragraph(command.paragraphs[0])
        body += nodes.row("", *(nodes.entry("", cell) for cell in cells))
    columns = nodes.colspec(colwidth=1), nodes.colspec(colwidth=6)
    return nodes.table("", nodes.tgroup("", *columns, body, cols=2))


def _reference(command):
    """Yield the summary, the usage, the description, the examples and the flags."""
    summary, *description = command.paragraphs
    usage = command.collect_usage_pieces(click.Context(command))
    yield _paragraph(summary)
    yield _block(" ".join(["distdeim", command.name, *usage]), "text")
    yield from map(_paragraph, description)
    yield nodes.rubric(text="Examples" if command.examples[1:] else "Example")
    for example in command.examples:
        yield _paragraph(example.purpose)
        yield _block("\n".join(example.lines(_EXAMPLE_WIDTH)), "shell")
    for heading, flags in command.sections.items():
        yield nodes.rubric(text=heading)
        yield nodes.definition_list("", *map(_definition, flags))


def _definition(flag):
    term = nodes.term("", "", nodes.literal(text=flag.usage))
    return nodes.definition_list_item("", term, nodes.definition("", _paragraph(flag.description)))


def _block(text, language):
    return nodes.literal_block(text, text, language=language)


def _paragraph(text):
    """Return plain help text as a paragraph, in which what is typed appears as code."""
    paragraph, end = nodes.paragraph(), 0
    for typed in _TYPED.finditer(text):
        paragraph += nodes.Text(text[end : typed.start()])
        paragraph += nodes.literal(text=typed[1] or typed[2])
        end = typed.end()
    paragraph += nodes.Text(text[end:])
    return paragraph


def setup(app):
    app.add_directive("command-help", CommandHelp)
    return {"parallel_read_safe": True, "parallel_write_safe": True}
