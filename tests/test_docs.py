"""The manual's code runs as a reader would type it, and prints what the manual shows."""

import importlib.util
import re
from pathlib import Path

import pytest

import borps

spec = importlib.util.spec_from_file_location(
    "manual", Path(__file__).parents[1] / "tools/manual.py"
)
manual = importlib.util.module_from_spec(spec)
spec.loader.exec_module(manual)

NUMBER = re.compile(r"(?<![\w.])-?\d[\d,]*\.(\d+)(?![\w.])")


def difference(shown, printed):
    """Return the first line that differs by more than another CPU's draws could explain.

    Words and whole numbers must match. An interval's end has a Monte Carlo error of about 3% of
    its half-width, so a decimal may be off by its rounding and a tenth of its row's largest.
    """
    if len(shown.splitlines()) != len(printed.splitlines()):
        return printed
    for old, new in zip(shown.splitlines(), printed.splitlines(), strict=True):
        if NUMBER.sub("#", old).split() != NUMBER.sub("#", new).split():
            return new
        pairs = [
            (float(a[0].replace(",", "")), float(b[0].replace(",", "")), len(a[1]))
            for a, b in zip(NUMBER.finditer(old), NUMBER.finditer(new), strict=True)
        ]
        for a, b, places in pairs:
            largest = max(abs(value) for value, _, other in pairs if other == places)
            if abs(a - b) > 1.5 * 10.0**-places + 0.1 * largest:
                return new
    return None


def test_a_stale_output_is_noticed():
    shown = "bmi  -0.076  0.008\n17 clusters\n"
    assert difference(shown, "bmi -0.077 0.009\n17 clusters\n") is None
    for stale in (
        "bmi -0.060 0.008\n17 clusters\n",
        "age -0.076 0.008\n17 clusters\n",
        "bmi -0.076 0.008\n18 clusters\n",
    ):
        assert difference(shown, stale)


@pytest.mark.slow
@pytest.mark.parametrize("page", manual.PAGES, ids=lambda page: page.name)
def test_samples_print_what_the_page_shows(page, tmp_path, monkeypatch):
    for library in ("matplotlib", "sklearn", "statsmodels"):
        pytest.importorskip(library)
    monkeypatch.chdir(tmp_path)
    blocks = list(manual.run_page(page))
    assert len(blocks) == page.read_text(encoding="utf-8").count("```python")
    for block, printed in blocks:
        assert difference(block[2] or "", printed) is None, printed


def test_the_reference_lists_every_public_name():
    listed = set((manual.ROOT / "docs/api.md").read_text(encoding="utf-8").split())
    assert set(borps.__all__) - listed == {"__version__", "datasets"}


def test_the_architecture_table_is_the_folder_listing():
    page = (manual.ROOT / "docs/contributing.md").read_text(encoding="utf-8")
    table = page[page.index("## Architecture") : page.index("### Adding a family")]
    source = manual.ROOT / "src/borps"
    names = {
        p.name + "/" * p.is_dir()
        for p in source.iterdir()
        if p.is_dir() or p.suffix in (".py", ".pyx")
    }
    listed = {
        name
        for row in re.findall(r"(?m)^\| (`.*?) \|", table)
        for name in re.findall("`(.*?)`", row)
    }
    assert listed == names - {"__init__.py", "__pycache__/"}
