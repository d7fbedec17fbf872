"""Holds the imports to the table in docs/architecture.md."""

import ast
import graphlib
import re
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FILES = {path.relative_to(ROOT).with_suffix("").parts: path for path in (ROOT / "chebgpu").rglob("*.py")}


def imports_of(module):
    """Also those within functions, and those that only annotations need."""
    tree = ast.parse(FILES[module].read_text())
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = (*module[: -node.level], *(node.module.split(".") if node.module else ()))
            for alias in node.names:
                options = ((*base, alias.name), (*base, alias.name, "__init__"), base, (*base, "__init__"))
                yield next(option for option in options if option in FILES)


@pytest.mark.parametrize(
    "package", [("chebgpu",), ("chebgpu", "_functions"), ("chebgpu", "_lowrank")], ids=lambda own: own[-1]
)
def test_imports_point_down_the_table(package):
    table = (ROOT / "docs" / "architecture.md").read_text().partition(f"| In `{package[-1]}`")[2].partition("\n\n")[0]
    rows = [re.findall(r"`(\w+)`", line.split("|")[1]) for line in table.splitlines()[2:]]
    depth = {name: number for number, names in enumerate(rows) for name in names}
    level = len(package)
    members = {module: module[level] for module in FILES if module[:level] == package and module[level][:2] != "__"}
    assert set(members.values()) == set(depth)
    wrong = [
        (module, other)
        for module, name in members.items()
        for other in imports_of(module)
        if members.get(other, name) != name and depth[members[other]] <= depth[name]
    ]
    assert not wrong


def test_no_helper_lies_loose_at_the_top():
    assert {module[1] for module in FILES if len(module) == 2 and module[1][0] == "_"} == {"__init__", "__main__"}


def test_only_the_table_calls_a_method():
    methods = {module for module in FILES if module[1:3] == ("_solvers", "methods")}
    assert {module[1:] for module in FILES if methods & set(imports_of(module))} == {("_solvers", "table")}


def test_the_way_from_the_arguments_of_fit_to_its_result_never_turns_back():
    """Each stop imports what the earlier ones made, and never a later one."""
    stops = [("chebgpu", "_fits", name) for name in ("problems", "request", "routes", "assembly")]
    for place, stop in enumerate(stops):
        assert not set(imports_of(stop)) & {*stops[place + 1 :], ("chebgpu", "_fits", "fit")}


def test_no_two_classes_have_one_name():
    names = Counter(name for path in FILES.values() for name in re.findall(r"(?m)^class (\w+)", path.read_text()))
    assert not [name for name, count in names.items() if count > 1]


def test_there_is_no_import_cycle():
    graph = {module: set(imports_of(module)) - {module} for module in FILES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(FILES)


def test_rank_1_uses_only_its_stated_interface():
    searches = [module for module in FILES if module[1:3] == ("_lowrank", "rank1") and module[-1] != "workbench"]
    assert not {other[2] for module in searches for other in imports_of(module)} & {"engine", "routes", "inputs"}
