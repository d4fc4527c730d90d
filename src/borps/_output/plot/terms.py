"""Choose the slopes that are drawn, and name them."""

import re
from collections.abc import Sequence

from borps._analysis.variables import is_categorical
from borps._data import Design, WholeTerm
from borps._utils.wording import listing

_BASIS_COLUMN = re.compile(r"\)\[\d+\]")  # as in bs(age, df=4)[1]


def choose_terms(wanted: Sequence[str] | None, designs: Sequence[Design]) -> list[str]:
    """Return the slopes that the user named, singly or by their whole term: all, for None."""
    known = {term: [term] for design in designs for term in design.terms}
    if wanted is None:
        return list(known)
    for design in designs:
        known = {t.name: [design.terms[j] for j in t.columns] for t in design.whole_terms} | known
    chosen = [wanted] if isinstance(wanted, str) else list(wanted)
    if not chosen or any(term not in known for term in chosen):
        raise ValueError(f"terms must be some of {listing(known, 12)}, not {wanted!r}.")
    return list(dict.fromkeys(slope for term in chosen for slope in known[term]))


def split_name(column: str, designs: Sequence[Design]) -> tuple[str, str]:
    """Return a slope's term and its categories: ("arm:sex", "B, F") for "arm[T.B]:sex[T.F]"."""
    for design in designs:
        for term in design.whole_terms:
            if column not in (design.terms[j] for j in term.columns):
                continue
            factors = [re.escape(name) + r"(?:\[(?:T\.)?(.*)\])?" for name in term.name.split(":")]
            if match := re.fullmatch(":".join(factors), column, re.DOTALL):
                return term.name, ", ".join(filter(None, match.groups()))
    return column, ""


def curved_terms(design: Design) -> list[WholeTerm]:
    """Return the splines and polynomials: their coefficients, one at a time, are not effects."""
    numeric = {name for name, column in design.variables.items() if not is_categorical(column)}
    return [
        term
        for term in design.whole_terms
        if numeric & set(term.variables) and _BASIS_COLUMN.search(design.terms[term.columns[0]])
    ]
