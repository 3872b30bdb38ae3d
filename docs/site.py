"""Gather the manual in build/manual, where Zensical reads it.

The same Markdown serves the repository view and the site. On the way, the README becomes the front
page, scripts become pages, reference entries get their docstrings, and formulas become MathML,
which a browser typesets with no script and no network.
"""

import posixpath
import re
import shutil
from importlib import resources
from pathlib import Path

from latex2mathml.converter import convert

ROOT = Path(__file__).parents[1]
MANUAL = ROOT / "build" / "manual"
SOURCES = ROOT / "build" / "sources"
SCRIPT_FOLDERS = ("examples", "benchmarks")
# MathML needs a mathematical font, which many machines lack. This one is under the SIL Open Font
# License, from the STIX Fonts Project.
MATH_FONT = resources.files("ziamath") / "fonts" / "STIXTwoMath-Regular.ttf"

# A row of a reference table: a name that links to its source.
REFERENCE_ENTRY = re.compile(r"\[`([\w.]+)`\]\(\.\./\.\./([\w/]+?)(?:/__init__)?\.py\)")
LINK = re.compile(r"\]\((?!https?:|#)([^)#]+)(#[^)]*)?\)")
CODE_OR_FORMULA = re.compile(
    r"(?P<code>```.*?```|`[^`\n]*`)|\$\$(?P<display>.+?)\$\$|\$(?P<inline>[^$\n]+)\$", re.DOTALL
)


def place_in_site(path):
    """Where a file of the repository goes, as a path from the top of the site."""
    if path == "README.md":
        return "index.md"
    if path == "CHANGELOG.md":
        return "changelog.md"
    if path in ("LICENSE", "CITATION.cff"):
        return f"{Path(path).stem.lower()}.md"
    if path in SCRIPT_FOLDERS:
        return f"{path}/index.md"
    if path.endswith(".py"):
        return path.removesuffix(".py") + ".md"
    return path.removeprefix("docs/")


def with_site_links(markdown, path):
    """Point each link of the file at `path` to its target's place in the site."""
    site_folder = posixpath.dirname(place_in_site(path)) or "."

    def moved(link):
        target = posixpath.normpath(posixpath.join(posixpath.dirname(path), link[1]))
        return f"]({posixpath.relpath(place_in_site(target), site_folder)}{link[2] or ''})"

    return LINK.sub(moved, markdown)


def with_docstrings(markdown):
    """Add the docstring of each reference entry to its page, and link the entry to that."""
    blocks = []

    def entry(match):
        name, file = match.groups()
        module = re.sub("^agents", "token_agents", file).replace("/", ".")
        if "." in name:
            target = name
            blocks.append(f"::: {target}\n    options: {{show_root_full_path: true}}")
        else:
            target = f"{module}.{name}"
            blocks.append(f"::: {target}")
        return f"[`{name}`][{target}]"

    linked = REFERENCE_ENTRY.sub(entry, markdown)
    return "\n\n".join([linked, *blocks])


def with_mathml(markdown):
    def typeset(match):
        if match["code"]:
            return match[0]
        if match["display"]:
            return (
                f'<div class="formula">{convert(match["display"].strip(), display="block")}</div>'
            )
        return convert(match["inline"])

    return CODE_OR_FORMULA.sub(typeset, markdown)


def write_page(path, markdown):
    page = MANUAL / place_in_site(path)
    page.parent.mkdir(parents=True, exist_ok=True)
    page.write_text(markdown, "utf-8")


def write_listing(path, language):
    """A page that shows a file as it is."""
    text = (ROOT / path).read_text("utf-8")
    write_page(path, f"# {Path(path).name}\n\n````{language}\n{text}````\n")


def write_scripts(folder):
    """A page for each script, and one that lists them."""
    index = [f"# {folder.title()}", ""]
    for script in sorted((ROOT / folder).glob("*.py")):
        write_listing(f"{folder}/{script.name}", "python")
        about = script.read_text("utf-8").partition("\n")[0].strip('"')
        index.append(f"- [{script.name}]({script.stem}.md): {about}")
    write_page(folder, "\n".join(index) + "\n")


def main():
    for folder in (MANUAL, SOURCES):
        shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(ROOT / "docs", MANUAL, ignore=shutil.ignore_patterns("*.py", "__pycache__"))
    (MANUAL / MATH_FONT.name).write_bytes(MATH_FONT.read_bytes())
    # Docstrings are found by folder name, so each package is copied under its import name.
    for folder, package in (("agents", "token_agents"), ("token_envs", "token_envs")):
        ignore = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / folder, SOURCES / package, ignore=ignore)

    for page in [ROOT / "README.md", ROOT / "CHANGELOG.md", *(ROOT / "docs").rglob("*.md")]:
        path = page.relative_to(ROOT).as_posix()
        markdown = with_docstrings(page.read_text("utf-8"))
        write_page(path, with_mathml(with_site_links(markdown, path)))
    write_listing("LICENSE", "text")
    write_listing("CITATION.cff", "yaml")
    for folder in SCRIPT_FOLDERS:
        write_scripts(folder)


if __name__ == "__main__":
    main()
