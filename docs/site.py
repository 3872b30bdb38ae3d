"""MkDocs hooks that let the same Markdown serve the repository view and the site."""

import posixpath
import re
import shutil
from pathlib import Path

from mkdocs.plugins import event_priority
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
SCRIPTS = ("examples", "benchmarks")
# A row of a reference table: a name that links to its source.
ENTRY = re.compile(r"\[`([\w.]+)`\]\(\.\./\.\./([\w/]+?)(?:/__init__)?\.py\)")


@event_priority(100)
def on_config(config):
    """The docstrings are found by folder name, so `agents` is copied under its import name."""
    copy = ROOT / "build" / "docs" / "token_agents"
    shutil.rmtree(copy, ignore_errors=True)
    shutil.copytree(ROOT / "agents", copy, ignore=shutil.ignore_patterns("__pycache__"))


def on_files(files, config):
    """The README is the front page, and each script that the manual links to is a page."""
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    pages = {"index.md": readme.replace("](examples)", "](examples/index.md)")}
    pages["LICENSE"] = (ROOT / "LICENSE").read_text("utf-8")
    for folder in SCRIPTS:
        pages[f"{folder}/index.md"] = f"# {folder.title()}\n\n"
        for path in sorted((ROOT / folder).glob("*.py")):
            code = path.read_text("utf-8")
            about = code.partition("\n")[0].strip('"')
            pages[f"{folder}/{path.stem}.md"] = f"# {path.name}\n\n````python\n{code}````\n"
            pages[f"{folder}/index.md"] += f"- [{path.name}]({path.stem}.md): {about}\n"
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))


def on_page_markdown(markdown, page, **_):
    """Links to scripts lead to their pages, and each reference entry gets its docstring."""
    blocks = []

    def entry(match):
        name, module = match[1], re.sub("^agents", "token_agents", match[2]).replace("/", ".")
        target = name if "." in name else f"{module}.{name}"
        options = "\n    options: {show_root_full_path: true}" if "." in name else ""
        blocks.append(f"::: {target}{options}")
        return f"[`{name}`][{target}]"

    def script(match):
        here = posixpath.dirname(page.file.src_uri)
        return f"]({posixpath.relpath(match[1], here or '.')}.md)"

    markdown = re.sub(rf"\]\((?:\.\./)*((?:{'|'.join(SCRIPTS)})/\w+)\.py\)", script, markdown)
    return "\n\n".join([ENTRY.sub(entry, markdown), *blocks])
