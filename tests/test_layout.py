"""Holds the imports to the table in docs/architecture.md."""

import ast
import graphlib
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
FILES = {path.relative_to(ROOT).with_suffix("").parts: path for path in (ROOT / "chebgpu").rglob("*.py")}


def imports_of(module):
    """Also those within functions, but not those that only annotations need."""
    tree = ast.parse(FILES[module].read_text())
    tree.body = [node for node in tree.body if not ast.unparse(node).startswith("if TYPE_CHECKING")]
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = (*module[: -node.level], *(node.module.split(".") if node.module else ()))
            for alias in node.names:
                options = ((*base, alias.name), (*base, alias.name, "__init__"), base, (*base, "__init__"))
                yield next(option for option in options if option in FILES)


def test_imports_point_down_the_table():
    table = (ROOT / "docs" / "architecture.md").read_text().partition("| In `chebgpu`")[2].partition("\n\n")[0]
    rows = [re.findall(r"`(\w+)`", line.split("|")[1]) for line in table.splitlines()[2:]]
    depth = {name: number for number, names in enumerate(rows) for name in names}
    assert {module[1] for module in FILES if len(module) > 2} <= set(depth)
    wrong = [
        (module, other)
        for module in FILES
        for other in imports_of(module)
        if not module[1].startswith("__")
        and other[1] != module[1]
        and other[1] in depth
        and depth[other[1]] <= depth.get(module[1], len(rows))
    ]
    assert not wrong


def test_there_is_no_import_cycle():
    graph = {module: set(imports_of(module)) - {module} for module in FILES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(FILES)


def test_rank_1_uses_only_its_stated_interface():
    used = {other for module in FILES if module[1] == "_rank1" for other in imports_of(module)}
    assert {other[2] for other in used if other[1] in ("_factorize", "_runs")} == {"workbench"}
