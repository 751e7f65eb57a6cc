"""The examples of the README and the manual run, and their links lead somewhere."""

import os
import re
import subprocess
import sys
import textwrap
from pathlib import Path
from urllib.parse import unquote

import pytest

ROOT = Path(__file__).parents[1]
MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
FOLDERS = ("cluster", "workflows")
PAGES = MANUAL + [page for folder in FOLDERS for page in sorted(ROOT.glob(f"{folder}/**/*.md"))]
FENCE = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^ *```", re.MULTILINE | re.DOTALL)


def name(page):
    return page.relative_to(ROOT).as_posix()


def statements(language, code):
    """Return the Python lines that do what a reader does with a block, or none for a fragment."""
    if language == "python":
        return code.splitlines()
    if language == "sh":
        return [f"__import__('subprocess').run(['bash', '-ec', {code!r}], check=True)"]
    if language == "toml" and (named := re.match(r"# (\S+\.toml)\n", code)):
        return [f"__import__('pathlib').Path({named[1]!r}).write_text({code!r}, 'utf-8')"]
    return []


def script(text):
    """Return a page's examples as one program, with the line numbers of the page."""
    lines = [""] * (text.count("\n") + 1)
    for block in FENCE.finditer(text):
        first = text.count("\n", 0, block.start(3))
        for number, line in enumerate(statements(block[2], textwrap.dedent(block[3])), first):
            lines[number] = line
    return "\n".join(lines)


def run(text, folder):
    """Run a page as a reader would at the prompt, in a process of its own."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = {**os.environ, "MPLBACKEND": "agg", "PATH": path}
    command = [sys.executable, "-c", script(text)]
    return subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, timeout=600
    )


def anchors(page):
    """Return the anchors that GitHub gives the headings."""
    headings = re.findall(r"^#+ (.+)$", FENCE.sub("", page.read_text("utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", page.read_text("utf-8")))
    links = re.findall(r"\]\(([^)\s]+)\)", prose) + re.findall(r'(?:src|href)="([^"]+)"', prose)
    broken = []
    for link in links:
        if re.match(r"[a-z]+:", link):
            continue
        path, _, anchor = unquote(link).partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (
            anchor and target.suffix == ".md" and anchor not in anchors(target)
        ):
            broken.append(link)
    return broken


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in MANUAL if script(page.read_text("utf-8")).strip()], ids=name
)
def test_the_examples_run_in_order_in_an_empty_folder(page, tmp_path):
    finished = run(page.read_text("utf-8"), tmp_path)
    assert finished.returncode == 0, finished.stderr


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_relative_links_lead_to_a_file_and_a_heading(page):
    assert broken_links(page) == []


@pytest.mark.parametrize("index", sorted(ROOT.glob("docs/*/index.md")), ids=name)
def test_each_page_can_be_reached_from_the_readme_without_the_site(index):
    assert f"({name(index)})" in MANUAL[0].read_text("utf-8")
    pages = {page.name for page in index.parent.iterdir() if page.suffix in (".md", ".ipynb")}
    assert pages - set(re.findall(r"\]\(([^)#]+)", index.read_text("utf-8"))) == {"index.md"}


@pytest.mark.skipif(os.name == "nt", reason="The manual's commands are for a POSIX shell.")
def test_commands_and_job_files_are_run_with_the_python(tmp_path):
    text = "```toml\n# a.toml\nk = 1\n```\n```sh\ncp a.toml b.toml\nfalse\ncp a.toml c.toml\n```\n"
    assert run(text, tmp_path).returncode != 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.toml", "b.toml"]


def test_a_failing_example_is_reported_at_its_line(tmp_path):
    text = "# T\n```python\nx = 0\n```\n```py\npart(\n```\n- Item\n  ```python\n  1 / x\n  ```\n"
    finished = run(text, tmp_path)
    assert "line 10" in finished.stderr
    assert "ZeroDivisionError" in finished.stderr


def test_a_broken_link_is_reported(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# Choosing `b`\n[a](#choosing-b) [b](page.md#gone) ![c](gone.png) `x[1](2)`")
    assert broken_links(page) == ["page.md#gone", "gone.png"]
