import ast
from pathlib import Path

import bayes_bm as bm

PACKAGE = Path(bm.__file__).parent
LAYERS = [
    {"errors", "progress", "cluster", "arguments", "__version__"},
    {"files"},
    {"data"},
    {"formula"},
    {"likelihood"},
    {"inference"},
    {"rating"},
    {"model", "fit"},
    {"checks"},
    {"studies"},
    {"report", "analysis"},
    {"cli", "__main__", "__init__"},
]
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_a_part_imports_only_from_the_parts_before_it():
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for name in imports(path):
            if name[0] == "bayes_bm":
                assert RANK[name[1]] <= RANK[own], (path, name)
            assert own != "likelihood" or name[0] not in ("pandas", "pymc"), (path, name)


def test_every_public_name_exists():
    assert all(hasattr(bm, name) for name in bm.__all__)
    assert set(bm._FUNCTIONS_AND_CLASSES) | set(bm._MODULES) <= set(bm.__all__)
