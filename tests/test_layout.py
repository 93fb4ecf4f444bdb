"""The rules of docs/architecture.md that import-linter does not check."""

import ast
import collections
from pathlib import Path

import jaxpanel as jp

FILES = [path for path in Path(jp.__file__).parent.rglob("*.py") if not path.name.startswith("__")]
TREES = {path: ast.parse(path.read_text(encoding="utf-8")) for path in FILES}


def repeated(names):
    return [name for name, count in collections.Counter(names).items() if count > 1]


def test_no_two_modules_or_classes_share_a_name():
    assert repeated(path.name for path in FILES) == []
    assert repeated(node.name for tree in TREES.values() for node in tree.body if isinstance(node, ast.ClassDef)) == []


def test_no_estimator_has_more_than_its_family_and_the_base_above_it():
    estimators = [kind for kind in map(jp.__getattr__, jp.__all__) if hasattr(kind, "fit")]
    assert {sum(base.__module__.startswith("jaxpanel") for base in kind.__mro__) for kind in estimators} == {2, 3}


def test_no_module_reaches_into_the_private_names_of_another():
    of_libraries, found = {"_replace", "_asdict", "_tc"}, []
    for path, tree in TREES.items():
        nodes = list(ast.walk(tree))
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        own = {node.attr for node in attributes if ast.unparse(node.value) in ("self", "super()")}
        own |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        own |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
        used = {node.attr for node in attributes} - own - of_libraries
        imports = [node for node in nodes if isinstance(node, ast.ImportFrom) and node.module != "jaxpanel"]
        used |= {alias.name for node in imports for alias in node.names}
        found += [(path.name, name) for name in used if name.startswith("_") and not name.startswith("__")]
    assert found == []
