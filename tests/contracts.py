"""An import-linter contract: an import inside a function must put off a heavy library."""

import ast
from functools import cache
from importlib.util import resolve_name
from pathlib import Path

from importlinter import Contract, ContractCheck, fields, output

ROOT = Path(__file__).parents[1]


def source_of(module, root):
    """The file of one of this project's modules, or None."""
    path = root.joinpath(*module.split("."))
    return next((p for p in (path.with_suffix(".py"), path / "__init__.py") if p.is_file()), None)


def imports_in(node, is_lazy=False):
    """Each import statement that can run, and whether it is inside a function."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.Import | ast.ImportFrom):
            yield child, is_lazy
        elif not (isinstance(child, ast.If) and ast.unparse(child.test) == "TYPE_CHECKING"):
            yield from imports_in(child, is_lazy or isinstance(child, ast.FunctionDef))


def needless_lazy_imports(packages, heavy, root=ROOT):
    """Each lazy import that loads no heavy library beyond those of its own module."""

    @cache
    def statements_of(module):
        path = source_of(module, root)
        package = module if path.stem == "__init__" else module.rpartition(".")[0]
        found = []
        for statement, is_lazy in imports_in(ast.parse(path.read_text("utf-8"))):
            names = [alias.name for alias in statement.names]
            if isinstance(statement, ast.ImportFrom):
                base = resolve_name("." * statement.level + (statement.module or ""), package)
                names = [f"{base}.{name}" for name in names]
            found.append((statement.lineno, is_lazy, names))
        return found

    def libraries_behind(names):
        loaded = set()
        pending = list(names)
        while pending:
            name = pending.pop()
            if name and name not in loaded:
                loaded.add(name)
                pending.append(name.rpartition(".")[0])
                if source_of(name, root):
                    eager = (each for _, is_lazy, each in statements_of(name) if not is_lazy)
                    pending += [name for each in eager for name in each]
        return loaded & set(heavy)

    for package in packages:
        for path in sorted((root / package).rglob("*.py")):
            parts = path.relative_to(root).with_suffix("").parts
            module = ".".join(parts).removesuffix(".__init__")
            for line, is_lazy, names in statements_of(module):
                if is_lazy and libraries_behind(names) <= libraries_behind([module]):
                    yield f"{path.relative_to(root).as_posix()}:{line}"


class LazyImports(Contract):
    packages = fields.ListField(subfield=fields.StringField())
    heavy_libraries = fields.ListField(subfield=fields.StringField())

    def check(self, graph, verbose):
        places = list(needless_lazy_imports(self.packages, self.heavy_libraries))
        return ContractCheck(kept=not places, metadata={"places": places})

    def render_broken_contract(self, check):
        for place in check.metadata["places"]:
            output.print_error(f"{place} puts off no heavy library; move it to the top")
