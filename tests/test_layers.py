"""Imports run one way, and optional libraries stay optional."""

import ast
import subprocess
import sys
from pathlib import Path

import raptor_jax as rj

PACKAGE = Path(rj.__file__).parent
LAYERS = [
    *("base", "space", "mixture", "approximation", "moves", "samplers"),
    *("target", "method", "fit", "diagnostics", "engine", "draw", "result", "driver"),
]


def test_each_layer_imports_only_from_those_before_it():
    imports = [
        (path.relative_to(PACKAGE).parts[0], node.module.split(".")[1])
        for path in PACKAGE.glob("*/**/*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("raptor_jax.")
    ]
    assert len(imports) > 100
    for user, used in imports:
        allowed = LAYERS[: LAYERS.index(user)] if user in LAYERS else LAYERS
        assert used in [*allowed, user], f"{user} imports {used}"


def test_no_module_has_the_name_of_a_public_function():
    functions = {name for name in rj.__all__ if callable(getattr(rj, name))}
    assert not functions & {path.stem for path in PACKAGE.rglob("*.py")}


def test_importing_loads_no_extra_and_changes_no_setting():
    program = (
        "import sys, jax; before = dict(jax.config.values); import raptor_jax;"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "extras = {'arviz', 'bilby', 'blackjax', 'matplotlib', 'numpyro', 'pymc'};"
        "assert not extras & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
