"""Run the manual's Python blocks. As a command, write their output and figures into the pages."""

import contextlib
import io
import re
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# A block of code, and the block of its output if one follows at once.
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.MULTILINE | re.DOTALL)


def run_page(page: Path) -> Iterator[tuple[re.Match[str], str]]:
    """Yield each block with what it prints, as a reader would see it in a 100-column terminal."""
    import matplotlib
    import pandas as pd
    from matplotlib import pyplot

    import borps

    matplotlib.use("Agg")
    text, names = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        code = "\n" * text.count("\n", 0, block.start(1)) + block[1]  # so a traceback has its line
        is_expected = re.search("#.*warn", code, re.IGNORECASE)
        with (
            warnings.catch_warnings(
                action="ignore" if is_expected else "error", category=borps.BorpsWarning
            ),
            pd.option_context("display.width", 100, "display.max_columns", None),
            matplotlib.rc_context({"savefig.dpi": 130}),
            contextlib.redirect_stdout(io.StringIO()) as printed,
        ):
            exec(compile(code, str(page), "exec"), names)
        pyplot.close("all")
        yield block, "".join(line.rstrip() + "\n" for line in printed.getvalue().splitlines())


def refresh(page: Path) -> None:
    """Replace the output that a page shows, and the figures that it links to."""
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for block, printed in reversed(list(run_page(page))):
            if block[2] is not None:
                text = text[: block.start(2)] + printed + text[block.end(2) :]
        for figure in Path(folder).glob("*.png"):
            if f"images/{figure.name})" in text:
                (ROOT / "docs" / "images" / figure.name).write_bytes(figure.read_bytes())
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for each in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        refresh(each)
