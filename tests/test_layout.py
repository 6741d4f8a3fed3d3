import ast
from graphlib import TopologicalSorter
from pathlib import Path

import bayes_bm as bm

PACKAGE = Path(bm.__file__).parent
PARTS = [
    {"errors", "arguments", "progress", "cluster", "display", "__version__"},
    {"files"},
    {"expressions"},
    {"periods"},
    {"data"},
    {"formula"},
    {"likelihood"},
    {"inference"},
    {"rating"},
    {"severity"},
    {"export"},
    {"fit"},
    {"model"},
    {"checks"},
    {"report"},
    {"analysis"},
    {"studies"},
    {"cli", "__main__", "__init__"},
]
RANK = {name: rank for rank, layer in enumerate(PARTS) for name in layer}
TREES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): ast.parse(path.read_bytes())
    for path in PACKAGE.rglob("*.py")
}


def imports(module):
    """Yield every import, also those inside functions and those for type checking alone."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for name in (f"{node.module}.{alias.name}" for alias in node.names):
                yield name if name in TREES or node.module == "bayes_bm" else node.module


def part(module):
    return module.split(".")[1]


def test_a_part_imports_only_from_the_parts_before_it():
    for module in TREES:
        for name in imports(module):
            if name.startswith("bayes_bm."):
                assert RANK[part(name)] <= RANK[part(module)], (module, name)


def test_no_files_import_each_other_directly_or_in_a_ring():
    graph = {module: {name for name in imports(module) if name in TREES} for module in TREES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(TREES)


def test_the_kernel_knows_arrays_only_and_has_one_door():
    inside = (
        "bayes_bm.likelihood.shard",
        "bayes_bm.likelihood.marginal",
        "bayes_bm.likelihood.kernel",
    )
    for module in TREES:
        for name in imports(module):
            if part(module) == "likelihood":
                assert name.split(".")[0] not in ("pandas", "pymc"), module
            else:
                assert name not in inside, module


def test_the_samplers_know_nothing_of_insurance():
    known = ("errors", "progress", "likelihood.threads", "inference.samplers")
    for module in (each for each in TREES if ".samplers." in each):
        for name in (each for each in imports(module) if each.startswith("bayes_bm.")):
            assert name.removeprefix("bayes_bm.").startswith(known), (module, name)


def test_the_classical_estimator_shares_only_the_reading_with_the_models():
    own = "bayes_bm.checks.buhlmann_straub"
    for module in (each for each in TREES if each.startswith(own)):
        for name in (each for each in imports(module) if each.startswith("bayes_bm.")):
            assert name.startswith(own) or RANK[part(name)] <= RANK["data"], (module, name)


def test_nothing_reaches_for_a_private_record():
    for module, tree in TREES.items():
        names = {getattr(node, "attr", None) for node in ast.walk(tree)}
        assert "_record" not in names, module


def test_every_public_name_exists():
    assert all(hasattr(bm, name) for name in bm.__all__)
    assert set(bm._FUNCTIONS_AND_CLASSES) | set(bm._MODULES) <= set(bm.__all__)
