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
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}


def test_imports_run_one_way():
    for path in (ROOT / "bsempi").rglob("*.py"):
        parts = path.relative_to(ROOT / "bsempi").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for name in [node.module.split(".")[0]] if node.module else [alias.name for alias in node.names]:
                    assert LEVEL[name] < LEVEL[parts[0]], f"{path} imports {name}"


def test_only_one_folder_forms_gathers_or_factors():
    """The others reach the modules that do so through `Direct`, which notes each step. Output gathers vectors."""
    inner = (
        "_direct.whole",
        "_direct.distributed",
        "_direct.forming",
        "_direct.inertia",
        "_direct.cyclic",
        "gather_matrix(",
    )
    for path in (ROOT / "bsempi").rglob("*.py"):
        if path.parent.name not in ("_direct", "_parallel", "_output") and path.name != "hdf5_writer.py":
            assert [word for word in inner if word in path.read_text()] == [], path
