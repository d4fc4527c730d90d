import doctest
import importlib
import inspect
from pathlib import Path

import pytest

import borps

PACKAGE = Path(borps.__file__).parent
MODULES = [
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(PACKAGE.rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


@pytest.mark.parametrize("name", MODULES)
def test_examples_print_what_they_say(name):
    if name == "borps.sklearn":
        pytest.importorskip("sklearn")
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    # Not testmod, which passes over a class whose `__module__` names its public home.
    module, runner = importlib.import_module(name), doctest.DocTestRunner(None, False, flags)
    for test in doctest.DocTestFinder().find(module, module=False, globs={}):
        if test.examples and test.docstring.strip().splitlines()[0] in inspect.getsource(module):
            runner.run(test)
    results = runner.summarize(verbose=False)
    assert results.attempted > 0
    assert results.failed == 0
