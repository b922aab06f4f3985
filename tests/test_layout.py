"""Imports run one way, down the table in docs/development.md."""

import ast
import importlib.util
import re

from helpers import ROOT

PACKAGE = ROOT / "o3dsp_torch"


def ranks():
    section = (ROOT / "docs" / "development.md").read_text("utf-8").split("## Layout")[1].split("\n## ")[0]
    rows = re.findall(r"^\| (`.*?) \|", section, re.MULTILINE)
    return {part: rank for rank, row in enumerate(rows) for part in re.findall(r"`(\w+)", row)}


def imports(file):
    """The package's own modules and names that a file imports, those inside functions too."""
    package = ".".join(file.parent.relative_to(ROOT).parts)
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            paths = [f"{module}.{name.name}" for name in node.names]
        else:
            paths = [name.name for name in node.names] if isinstance(node, ast.Import) else []
        yield from (path.partition(".")[2] for path in paths if path.startswith("o3dsp_torch."))


def test_a_part_imports_only_from_rows_above_it():
    rank, seen = ranks(), set()
    for file in PACKAGE.rglob("*.py"):
        part = file.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for path in imports(file):
            other = path.partition(".")[0]
            if part != other and part[0] != "_" and other != "__version__":
                assert rank[other] < rank[part] or rank[other] == 0, (file, path)
                seen.add((part, other))
    assert {("cli", "filters"), ("filters", "kernels"), ("robot", "geometry")} <= seen
