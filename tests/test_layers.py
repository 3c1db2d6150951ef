import ast

from tests.support.reference import ROOT

LAYERS = [
    {"_errors", "_version"},
    {"_arguments", "_kernels"},
    {"_parallel"},
    {"_blocks"},
    {"_operators"},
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
