"""Heavy libraries load when first needed, and several threads may be the first to need them."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import borps
from borps._utils.imports import SCIPY_MODULES

# Each thread enters the libraries at another point, and a little later than the one before.
FIRST_USE = """
import time, warnings
from concurrent.futures import ThreadPoolExecutor
import borps

warnings.simplefilter("ignore")
data = borps.datasets.health().head(200)
short = dict(draws=100, warmup=40, chains=1, rng=0)
jobs = [
    lambda: borps.Model.from_formula("health ~ bmi + C(sex)", data),
    lambda: borps.Model.from_formula("health ~ scale(bmi)", data).fit(**short).check(),
    lambda: borps.Model(data[["bmi"]], data["health"]).fit(**short).criteria(),
    lambda: borps.simulate.dataset("single", rng=0),
] * 4

def work(number):
    time.sleep(number / 200)
    return jobs[number]()

with ThreadPoolExecutor(len(jobs)) as pool:
    print(len(list(pool.map(work, range(len(jobs))))))
"""


@pytest.mark.slow
def test_many_threads_make_the_first_calls():
    done = subprocess.run([sys.executable, "-c", FIRST_USE], capture_output=True, text=True)
    assert done.stdout.split() == ["16"], done.stderr


def unguarded_imports(node, is_in_function=False):
    """Yield the modules that functions import outside `with one_at_a_time()`."""
    if isinstance(node, ast.With) and ast.unparse(node.items[0]) == "one_at_a_time()":
        return
    if is_in_function and isinstance(node, ast.ImportFrom):
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    if is_in_function and isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    for child in ast.iter_child_nodes(node):
        yield from unguarded_imports(child, is_in_function or isinstance(node, ast.FunctionDef))


def test_late_imports_take_turns():
    """The race above is only sometimes lost, so the rule that prevents it is checked too."""
    # tqdm is only ever entered by its top module, which cannot deadlock.
    safe = ("borps", "tqdm", *(f"scipy.{name}" for name in SCIPY_MODULES))
    found = {
        (path.name, module)
        for path in Path(borps.__file__).parent.rglob("*.py")
        for module in unguarded_imports(ast.parse(path.read_text(encoding="utf-8")))
    }
    assert found
    assert {(name, module) for name, module in found if not module.startswith(safe)} == set()
