import ast

from tests.support.reference import ROOT

LAYERS = [
    {"_errors", "_version"},
    {"_arguments", "_kernels"},
    {"_parallel"},
    {"_blocks"},
    {"_operators"},
    {"_assembly"},
    {"_direct"},
    {"_pencil"},
    {"_plan"},
    {"_preconditioners"},
    {"_methods"},
    {"_strategy", "_formats"},
    {"_problem"},
    {"_results"},
    {"_solver"},
    {"_models", "_hosts"},
    {"models", "pyscf"},
    {"_jobfile"},
    {"_output"},
    {"_jobs"},
    {"_cli"},
    {"__init__", "__main__"},
]
NUMBERS = ({int}, {float}, {int, float})
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}


def test_imports_run_one_way():
    for path in (ROOT / "bsempi").rglob("*.py"):
        parts = path.relative_to(ROOT / "bsempi").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for name in [node.module.split(".")[0]] if node.module else [alias.name for alias in node.names]:
                    assert LEVEL[name] < LEVEL[parts[0]], f"{path} imports {name}"


def imports_of(path):
    """Each imported module of the package, by its name below bsempi."""
    parts = path.relative_to(ROOT / "bsempi").parts[:-1]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            module = ".".join([*parts[: len(parts) + 1 - node.level], *filter(None, [node.module])])
            yield from (f"{module}.{alias.name}".lstrip(".") for alias in node.names)


def sources_outside(*folders):
    return [
        path for path in (ROOT / "bsempi").rglob("*.py") if path.relative_to(ROOT / "bsempi").parts[0] not in folders
    ]


def test_only_one_folder_forms_gathers_or_factors():
    """The others go through `Direct`, which notes each step, and otherwise see only its costs and its values."""
    values = ("cost", "routines", "inverse", "all_states.Range")
    allowed = tuple(f"_direct.{name}" for name in ("interface", *values))
    factoring = ("_kernels.cholesky", "_kernels.elimination", "_kernels.tridiagonal", "_parallel.cyclic.Cyclic")
    for path in sources_outside("_direct", "_kernels", "_parallel"):
        names = [name for name in imports_of(path) if name.startswith(("_direct", *factoring))]
        assert [name for name in names if not name.startswith(allowed)] == [], path
    for path in sources_outside("_direct", "_parallel"):
        writes_vectors = path.parent.name == "_output" or path.name == "hdf5_writer.py"
        assert writes_vectors or "gather_matrix(" not in path.read_text(), path


def test_a_method_gets_neither_the_request_nor_the_rules_of_the_plan():
    for path in (ROOT / "bsempi/_methods").rglob("*.py"):
        forbidden = ("_plan.routes", "_plan.lowest", "_plan.dense", "_plan.costs", "_plan.request.Request")
        assert [name for name in imports_of(path) if name.startswith(forbidden)] == [], path


def test_the_plan_reads_no_options_and_no_environment():
    for path in (ROOT / "bsempi/_plan").glob("*.py"):
        assert not any(word in path.read_text() for word in ("PETSc.", "os.environ", "import os")), path


def test_every_number_at_the_top_of_a_file_has_a_sentence():
    """It stands beside the name, above it, or below it."""
    for path in sources_outside():
        lines = [*path.read_text().splitlines(), ""]
        for node in ast.parse(path.read_text()).body:
            leaves = list(ast.walk(node.value)) if isinstance(node, ast.Assign) else []
            if {type(leaf.value) for leaf in leaves if isinstance(leaf, ast.Constant)} - {bool} in NUMBERS and not any(
                isinstance(leaf, (ast.Call, ast.Subscript)) for leaf in leaves
            ):
                above, own, below = lines[node.lineno - 2], lines[node.end_lineno - 1], lines[node.end_lineno]
                said = [
                    above * above.startswith("#"),
                    own.partition("#")[2],
                    below.strip('"') * below.startswith('"""'),
                ]
                assert any(words.endswith(".") for words in said), f"{path}:{node.lineno}"
