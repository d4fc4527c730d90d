"""Parse a formula, and find out which columns it uses and how."""

import ast
import builtins
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from borps._data.aliases import STRING, quoted_throughout, read_alias, with_aliases, without_aliases
from borps._utils.wording import listing, separator_in, suggest_column

# How a name is used: as a factor itself, as C(name), within an expression, or as a function.
Use = Literal["bare", "categorical", "inside", "called"]

_EXAMPLE = "such as 'rating ~ age + sex'"
_R_FUNCTIONS = {
    "factor": "C(name)",
    "as.factor": "C(name)",
    "ordered": "C(name)",
    "as.ordered": "C(name)",
    "relevel": "C(name, Treatment('reference'))",
    "as.numeric": "the name of a numeric column",
    "ifelse": "np.where(condition, a, b)",
    "ns": "cr(name, df=3, constraints='center')",
    "rcs": "cr(name, df=3, constraints='center')",
}


@dataclass(frozen=True, eq=False)
class ParsedFormula:
    """The two sides of a formula, checked against the data's column names."""

    outcome: str  # a column name, or an expression
    outcome_columns: tuple[str, ...]
    is_outcome_a_column: bool
    right_side: Any  # formulaic's terms, always with the intercept
    uses: dict[str, set[Use]]  # the columns on the right, in order of appearance
    term_columns: list[list[str]]  # for each term, the columns that are whole factors of it
    context_names: set[str]
    is_plain: bool  # whether the right side is just a sum of columns


def parse_formula(
    text: Any, columns: Sequence[str], context: Collection[str], dot_columns: Sequence[str]
) -> ParsedFormula:
    """Parse a formula in which `.` stands for those of `dot_columns` that are not the outcome."""
    if not isinstance(text, str):
        raise TypeError(f"The formula must be text, {_EXAMPLE}, not {type(text).__name__}.")
    for name in re.findall(rf"{STRING}|([\w.]+)\(", with_aliases(text, ())):
        if name in _R_FUNCTIONS and name not in context:
            raise ValueError(f"{name}() is R's. In this formula, write {_R_FUNCTIONS[name]}.")
    left, right = _parse_sides(text, columns, dot_columns)
    _check_tokens(_for_parser(text, columns), columns, context)
    context_names: set[str] = set()

    def columns_in(factor: object) -> Iterator[tuple[str, Use]]:
        for name, use in _names_in(factor):
            if name in columns and use != "called":
                yield name, use
            elif name in context and use != "bare":
                context_names.add(name)
            elif use in ("bare", "categorical") or not _is_built_in(name):
                raise _unknown_name(name, use, columns, context)

    outcome, written = list(columns_in(left)), without_aliases(left.expr)
    uses: dict[str, set[Use]] = {}
    term_columns = []
    for term in right:
        found = [pair for factor in term.factors for pair in columns_in(factor)]
        for name, use in found:
            uses.setdefault(name, set()).add(use)
        term_columns.append([name for name, use in found if use != "inside"])
    outcome_columns = tuple(dict.fromkeys(name for name, _ in outcome))
    if not outcome_columns:
        raise ValueError(f"The left side of the formula {text!r} must use a column of the data.")
    is_column = len(outcome) == 1 and outcome[0][1] != "inside"
    if outcome[0][1] == "categorical" and "," in re.sub(STRING, "", left.expr):
        raise ValueError(
            f"The outcome {written!r} takes no options in the formula. Give its order, from "
            "lowest to highest, as the keyword levels=[...]."
        )
    if is_column and outcome_columns[0] in uses:
        raise ValueError(
            f"The outcome {outcome_columns[0]!r} is on both sides of the formula; remove it from "
            "the right."
        )
    is_plain = all(
        len(term.factors) == 1 and term.factors[0].eval_method.value == "lookup"
        for term in right
        if str(term) != "1"
    )
    name = outcome_columns[0] if is_column else written
    return ParsedFormula(
        name, outcome_columns, is_column, right, uses, term_columns, context_names, is_plain
    )


def parse_right_side(text: str, columns: Collection[str], dot_columns: Sequence[str]) -> Any:
    """Return the terms of a formula that has been checked before."""
    return _parse_sides(text, columns, dot_columns)[1]


def variables_of(factors: Iterable[Any], columns: Collection[str]) -> tuple[str, ...]:
    """Name the columns of the data that some of formulaic's factors use."""
    found = [pair for factor in factors for pair in _names_in(factor)]
    return tuple(dict.fromkeys(name for name, use in found if name in columns and use != "called"))


def has_intercept(effects: str) -> bool:
    """Say whether the checked left side of a random term keeps its intercept."""
    from formulaic import Formula

    available = {"__formulaic_variables_available__": ()}
    return "1" in map(str, Formula(_for_parser(effects, ()), _context=available))


def _for_parser(text: str, columns: Collection[str]) -> str:
    """Put aliases into the Python code. A column that is a factor by itself keeps its name."""
    from formulaic.parser.algos.tokenize import tokenize

    text = with_aliases(text, columns)
    for token in reversed(list(tokenize(text))):
        start, stop = token.source_start or 0, (token.source_end or 0) + 1
        if token.kind is token.Kind.PYTHON:
            text = text[:start] + quoted_throughout(text[start:stop]) + text[stop:]
        elif token.kind is token.Kind.NAME:
            text = text[:start] + without_aliases(token.token) + text[stop:]
    return text


def _parse_sides(
    text: str, columns: Collection[str], dot_columns: Sequence[str]
) -> tuple[Any, Any]:
    from formulaic import Formula, SimpleFormula

    available: Mapping[str, Any] = {"__formulaic_variables_available__": list(dot_columns)}
    try:
        safe = _for_parser(text, columns)
        Formula(safe, _context=dict(available))
        # The cutpoints are an intercept, so "- 1" must not bring in a full set of dummies.
        parsed, problem = Formula(f"{safe} + 1", _context=dict(available)), None
    except Exception as error:  # the parser also lets Python's own errors through
        problem = getattr(error, "msg", None) or str(error).partition("\n")[0]
    if problem is not None:  # raised out here, so that no traceback of the parser is attached
        raise ValueError(
            f"The formula {text!r} is malformed: {without_aliases(problem).rstrip('.?')}. "
            "Write it like 'rating ~ age + np.log(income)', with unusual column names in "
            "`backticks`."
        )
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if not isinstance(left, SimpleFormula) or len(left) != 1 or len(left[0].factors) != 1:
        raise ValueError(f"The formula {text!r} needs one outcome to the left of ~, {_EXAMPLE}.")
    if not isinstance(right, SimpleFormula):
        raise ValueError(f"The formula {text!r} has parts split by |; join its terms with +.")
    return left[0].factors[0], right


def _check_tokens(text: str, columns: Sequence[str], context: Collection[str]) -> None:
    """Catch two slips that leave no trace in the parsed terms: "- misspelt" and "x^2"."""
    from formulaic.parser.algos.tokenize import tokenize

    previous = None
    for token in tokenize(text):
        kind = token.kind.value if token.kind else None
        if kind == "name" and token.token != "." and token.token not in columns:
            raise _unknown_name(token.token, "bare", columns, context)
        if kind == "operator" and token.token in ("^", "**") and previous is not None:
            raise ValueError(
                f"In a formula, {token.token} crosses terms, so it does nothing to {previous!r}. "
                f"For a power, write I({previous}**2)."
            )
        written = without_aliases(token.token)
        previous = written if kind in ("name", "python") and token.token != "." else None


def _names_in(factor: Any) -> Iterator[tuple[str, Use]]:
    if factor.eval_method.value == "lookup":
        yield factor.expr, "bare"
    if factor.eval_method.value != "python":
        return
    tree = ast.parse(factor.expr.strip(), mode="eval").body
    nodes = list(ast.walk(tree))
    called = {node.func for node in nodes if isinstance(node, ast.Call)}
    local = {node.arg for node in nodes if isinstance(node, ast.arg)}
    local |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    roles: dict[ast.AST | None, Use] = dict.fromkeys(called, "called")
    roles |= {tree: "bare", _first_argument(tree, "C"): "categorical"}
    for node in nodes:
        quoted = _first_argument(node, "Q")
        if isinstance(quoted, ast.Constant):
            yield str(quoted.value), roles.get(node, "inside")
        elif isinstance(node, ast.Name) and node.id not in local:
            name, is_function = read_alias(node.id)
            yield name, "called" if is_function else roles.get(node, "inside")


def _first_argument(node: ast.AST, function: str) -> ast.AST | None:
    if isinstance(node, ast.Call) and node.args and getattr(node.func, "id", None) == function:
        return node.args[0]
    return None


def _is_built_in(name: str) -> bool:
    from formulaic.transforms import TRANSFORMS

    return name in TRANSFORMS or hasattr(builtins, name)


def _unknown_name(
    name: str, use: Use, columns: Sequence[str], context: Collection[str]
) -> ValueError:
    if use == "called":
        return ValueError(
            f"The formula calls {name!r}, which it does not know. Use NumPy's functions as "
            f"np.<name>, or pass your own as context={{{name!r}: {name}}}."
        )
    unusual = [c for c in columns if not c.isidentifier() and name in re.split(r"\W+", c)]
    if name in context:
        remedy = "To use it as a variable, add it to the data."
    elif unusual and not separator_in(unusual[0], columns):
        remedy = f"Put a name such as {listing(unusual[:1])} in `backticks`."
    else:
        remedy = suggest_column(name, columns)
        if use == "inside":
            remedy += " Pass anything that is not a column in context={...}."
    return ValueError(f"The formula uses {name!r}, which is not a column of the data. {remedy}")
