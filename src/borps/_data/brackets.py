"""Read the boundaries of a bracketed outcome from its labels, where they have only one reading.

Labels are intervals as pandas, polars and R write them, or words such as "Under $20,000",
"20-35K" and "6 months to 1 year". Each way to read their numbers is tried on all of the labels. A
way counts if it makes the brackets follow one another with no overlap and no gap.
"""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import pairwise, product
from typing import NamedTuple

import pandas as pd

from borps._data.labels import Label
from borps._utils.wording import listing

LONGEST_LABEL = 200  # characters; a longer one is left unread


class Bracket(NamedTuple):
    """One label's range. An open end is infinite."""

    low: float
    high: float
    step: float = 0.0  # of its last digit: "to 34,999" may stop that far short of the next label


@dataclass(frozen=True)
class Reading:
    """What the labels say. They have `edges` only if there is exactly one reading."""

    edges: tuple[float, ...] | None = None  # one more than the levels
    unit: str = ""  # of durations
    doubt: str | None = None  # why labels that look like brackets have no edges
    order: tuple[Label, ...] | None = None  # that of their numbers, if the levels have another
    overlap: tuple[Label, Label] | None = None  # of two intervals


def read_brackets(levels: Sequence[Label]) -> Reading:
    """Read the labels of an outcome's levels, from lowest to highest."""
    if not all(isinstance(label, str) and len(label) <= LONGEST_LABEL for label in levels):
        return Reading()
    texts = list(map(str, levels))
    if intervals := _intervals(texts):
        return _of_intervals(levels, *intervals)
    phrases = [_phrase(text) for text in texts]
    if sum(phrase is not None and phrase.shape != "point" for phrase in phrases) < max(
        2, len(texts) / 3
    ):
        return Reading()
    if unread := [label for label, phrase in zip(levels, phrases, strict=True) if phrase is None]:
        return Reading(doubt=f"{listing(unread, 3)} is no range of numbers")
    return _of_phrases(levels, [phrase for phrase in phrases if phrase])


def _rising(brackets: Sequence[Bracket]) -> list[int]:
    """Return the brackets' positions in the order of their numbers."""

    def place(position: int) -> tuple[float, bool]:
        low, high, _ = brackets[position]
        if math.isinf(low):  # "under 0" comes before "0", and "0" before "under 10"
            return high, False
        return (high, True) if math.isfinite(high) else (math.inf, True)

    return sorted(range(len(brackets)), key=lambda position: (place(position), brackets[position]))


def _out_of_order(levels: Sequence[Label], order: Sequence[int]) -> Reading:
    rising = tuple(levels[position] for position in order)
    return Reading(doubt="the numbers in them do not rise from one level to the next", order=rising)


# --- Intervals, as programs write them.

_INTERVAL = re.compile(r"[(\[]([^,]+),([^,]+)[)\]]")
_END = re.compile(r"[-+]?(inf|(\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?)")
_TIMEDELTA = re.compile(r"-?\d+ days? [+]?\d\d:\d\d:\d\d(\.\d+)?")
_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 604_800}
_SECONDS |= {"month": 2_629_800, "year": 31_557_600}  # on average


def _intervals(texts: Sequence[str]) -> tuple[list[Bracket], str] | None:
    """Return the brackets and their unit, if every label is an interval."""
    matches = [_INTERVAL.fullmatch(text.strip()) for text in texts]
    ends = [end.strip().lower() for match in matches if match for end in match.groups()]
    if len(ends) < 2 * len(texts):
        return None
    if all(map(_END.fullmatch, ends)):
        values, unit = list(map(float, ends)), ""
    elif all(map(_TIMEDELTA.fullmatch, ends)):
        seconds = [pd.Timedelta(end).total_seconds() for end in ends]
        longest = max(map(abs, seconds))
        unit = next((u for u in ("day", "hour", "minute") if longest > 2 * _SECONDS[u]), "second")
        values = [each / _SECONDS[unit] for each in seconds]
    else:
        return None
    return [Bracket(*pair) for pair in zip(values[::2], values[1::2], strict=True)], unit


def _of_intervals(levels: Sequence[Label], brackets: list[Bracket], unit: str) -> Reading:
    order = _rising(brackets)
    for below, above in pairwise(order):
        if brackets[below].high > brackets[above].low:
            return Reading(doubt="they overlap", overlap=(levels[below], levels[above]))
    if order != sorted(order):
        return _out_of_order(levels, order)
    inner = [(below.high + above.low) / 2 for below, above in pairwise(brackets)]
    lowest = brackets[0].low
    # To take in a zero, pandas moves the first edge down by 0.001, or by that share of the range.
    span = max(end for bracket in brackets for end in bracket[:2] if end < math.inf)
    if inner[0] > 0 and (lowest == -0.001 or math.isclose(lowest, -0.001 * span, rel_tol=0.01)):
        lowest = 0.0
    return _checked((lowest, *inner, brackets[-1].high), unit)


def _checked(edges: tuple[float, ...], unit: str) -> Reading:
    """Allow an end level to be a single value, as "none" is. One in between needs a width."""
    if (
        edges[0] <= edges[1]
        and edges[-2] <= edges[-1]
        and all(a < b for a, b in pairwise(edges[1:-1]))
    ):
        return Reading(edges, unit and f"{unit}s")
    return Reading(doubt="a level between two others has no width")


# --- Words: what one label says, before its numbers are read.

_CODE = re.compile(r"\(?\d{1,2}(\)|\.|:|\s*=)\s+(?=\S)")  # as in "3. $20,000 to $34,999"
_TOKEN = re.compile(
    r"(?P<number>\d+(?:[.,']\d+| \d{3}(?!\d))*|\.\d+)|(?P<word>[^\W\d_]+)|(?P<sign><=|>=|\S)"
)
_DASHES = str.maketrans(
    dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212~", "-") | {"\u2019": "'"}
)
_MULTIPLES = {"k": 10**3, "thousand": 10**3, "lakh": 10**5, "crore": 10**7}
_MULTIPLES |= dict.fromkeys(("m", "mn", "mil", "million"), 10**6)
_MULTIPLES |= dict.fromkeys(("b", "bn", "billion"), 10**9)
_TIME_UNITS = {unit: unit for unit in _SECONDS} | {"sec": "second", "min": "minute", "h": "hour"}
_TIME_UNITS |= {"hr": "hour", "wk": "week", "mo": "month", "mth": "month", "yr": "year"}
_WORDS_FOR_NUMBERS = {"one": "1", "two": "2", "three": "3", "four": "4", "five": "5", "six": "6"}
_WORDS_FOR_NUMBERS |= {
    "seven": "7",
    "eight": "8",
    "nine": "9",
    "ten": "10",
    "once": "1",
    "twice": "2",
}
_BELOW = {"under", "below", "less", "fewer", "lower", "younger", "shorter", "lt", "within", "upto"}
_BELOW |= {"max", "maximum", "most", "<", "<=", "\u2264"}
_ABOVE = {"over", "above", "more", "greater", "higher", "older", "longer", "gt", "plus", "least"}
_ABOVE |= {"minimum", "up", "upward", "+", ">", ">=", "\u2265"}
_BETWEEN = {"-", "to", "through", "thru", "until", "and", "or", "but", "<", "upto", "."}
_NOTHING = {"none", "nil", "zero", "no", "never", "nothing"}
_NEGATIVE = {"negative", "loss"}
_FILLERS = {
    "than",
    "at",
    "of",
    "from",
    "between",
    "not",
    "equal",
    "old",
    "the",
    "income",
    "age",
    "aged",
}
_FILLERS |= _BELOW | _ABOVE | _BETWEEN | _NOTHING | _NEGATIVE | set("()[],:=")
_CURRENCIES = {"dollar", "euro", "pound", "usd", "eur", "gbp"}


class _Amount(NamedTuple):
    """A number as it is written, with what follows it."""

    digits: str
    sign: int = 1
    multiple: str = ""
    time_unit: str = ""


@dataclass(frozen=True)
class _Phrase:
    """One label: its shape, its one or two amounts, and the words that name their unit."""

    shape: str  # "below", "above", "range" or "point"
    amounts: tuple[_Amount, ...]
    units: frozenset[str] = frozenset()


def _singular(word: str) -> str:
    return word[:-1] if len(word) > 2 and word.endswith("s") and word not in _FILLERS else word


def _is_currency(token: str) -> bool:
    return token in _CURRENCIES or unicodedata.category(token[0]) == "Sc"


def _tokens(text: str) -> list[str]:
    text = unicodedata.normalize("NFKC", text).casefold().translate(_DASHES).strip()
    code = _CODE.match(text)
    text = " ".join(text[code.end() if code else 0 :].split()).replace("up to", "upto")
    found = (_singular(m[0]) if m["word"] else m[0] for m in _TOKEN.finditer(text))
    tokens = [_WORDS_FOR_NUMBERS.get(token, token) for token in found]
    if not any(map(_is_number, tokens)):  # "less than a year"
        pairs = pairwise([*tokens, ""])
        return [
            "1" if word in ("a", "an") and after in _TIME_UNITS else word for word, after in pairs
        ]
    return tokens


def _is_number(token: str) -> bool:
    return token[-1].isdecimal()


def _phrase(text: str) -> _Phrase | None:
    """Return what a label says, or None if it is no range."""
    amounts: list[_Amount] = []
    gaps: list[list[str]] = [[]]  # the words before, between and after the amounts
    units = set()
    for token in _tokens(text):
        gap = gaps[-1]
        if _is_number(token):
            # A dash is a minus if nothing else could be its job: "-5 to -1", but not "5--9".
            is_minus = gap[-1:] == ["-"] and (not amounts or bool({*gap[:-1]} & _BETWEEN - {"-"}))
            amounts.append(_Amount(token, -1 if is_minus else 1))
            gaps[-1:] = [gap[:-1] if is_minus else gap, []]
        elif _is_currency(token):
            units.add("currency")
        elif amounts and not gap and token in _MULTIPLES and not amounts[-1].multiple:
            amounts[-1] = amounts[-1]._replace(multiple=token)
        elif amounts and token in _TIME_UNITS and {*gap} <= _FILLERS and not amounts[-1].time_unit:
            amounts[-1] = amounts[-1]._replace(time_unit=_TIME_UNITS[token])
        else:
            gap.append(token)
    words = {word for gap in gaps for word in gap}
    if not amounts and words & (_NOTHING | _NEGATIVE) and len(words - _FILLERS) <= 1:
        if words & {"answer", "response", "opinion", "data"}:
            return None
        return _Phrase("below" if words & _NEGATIVE else "point", (_Amount("0"),))
    shape = _shape(gaps)
    return (
        None
        if shape is None
        else _Phrase(shape, tuple(amounts), frozenset(units | words - _FILLERS))
    )


def _shape(gaps: Sequence[Sequence[str]]) -> str | None:
    """Say what the words around one or two amounts make of them."""
    if len(gaps) == 3:
        return "range" if {*gaps[1]} & _BETWEEN else None
    if len(gaps) != 2:
        return None
    before, after = map(set, gaps)
    is_below = bool((before | after) & _BELOW)
    is_above = bool((before | after) & _ABOVE) or after == {"-"}  # as in "65-"
    if is_below and is_above:
        return None
    if (is_below or is_above) and before & {"no", "not"}:  # "no more than"
        is_below, is_above = is_above, is_below
    if after & {"<", ">", "<=", ">=", "\u2264", "\u2265"}:  # "50<" is written to mean both
        return None
    return "below" if is_below else "above" if is_above else "point"


# --- Words: every way to read all of the labels' numbers.

_GROUPED = {
    mark: re.compile(rf"(\d+|[1-9]\d{{0,2}}([{others}]\d{{2,3}})*[{others}]\d{{3}}|)(\{mark}\d+)?")
    for mark, others in {".": ",' ", ",": ".' "}.items()
}
_THOUSANDS_COMMA = re.compile(r"[1-9]\d{0,2},\d{3}")
_THOUSANDS_STOP = re.compile(r"[1-9]\d{0,2}\.\d{3}")


class _Convention(NamedTuple):
    """One way to read the numbers."""

    decimal_mark: str
    shares_multiple: bool  # whether "20-35K" starts at 20,000
    has_millions: bool  # whether "m" is a million, and not a unit such as metres
    time_unit: str


def _value(amount: _Amount, way: _Convention) -> tuple[float, float] | None:
    """Return an amount and the size of its last digit, if it can be written so."""
    if not _GROUPED[way.decimal_mark].fullmatch(amount.digits):
        return None
    whole, _, decimals = amount.digits.partition(way.decimal_mark)
    number = Decimal(f"0{''.join(filter(str.isdecimal, whole))}.{decimals}")
    is_unit = amount.multiple in ("m", "b") and not way.has_millions
    factor = Decimal(1 if is_unit else _MULTIPLES.get(amount.multiple, 1))
    if amount.time_unit:
        factor *= Decimal(_SECONDS[amount.time_unit]) / _SECONDS[way.time_unit]
    return float(amount.sign * number * factor), float(factor / 10 ** len(decimals))


def _bracket(phrase: _Phrase, way: _Convention) -> Bracket | None:
    first, last = phrase.amounts[0], phrase.amounts[-1]
    first = first._replace(time_unit=first.time_unit or last.time_unit)
    low, high = _value(first, way), _value(last, way)
    if way.shares_multiple and not first.multiple:
        shared = _value(first._replace(multiple=last.multiple), way)
        low = shared if shared and high and shared[0] < high[0] else low
    if low is None or high is None or (phrase.shape == "range" and not low[0] < high[0]):
        return None
    return Bracket(
        -math.inf if phrase.shape == "below" else low[0],
        math.inf if phrase.shape == "above" else high[0],
        high[1],
    )


def _conventions(phrases: Sequence[_Phrase]) -> Iterator[_Convention]:
    amounts = [amount for phrase in phrases for amount in phrase.amounts]
    times = Counter(amount.time_unit for amount in amounts if amount.time_unit)
    time_unit = min(times, key=lambda unit: (-times[unit], _SECONDS[unit]), default="")
    has_millions = any("currency" in phrase.units for phrase in phrases)
    has_millions |= any(amount.multiple == "k" for amount in amounts)
    # Nobody writes 20,000 for 20, unless other numbers show that the comma is a decimal mark.
    with_commas = [amount.digits for amount in amounts if "," in amount.digits]
    is_english = bool(with_commas) and all(map(_THOUSANDS_COMMA.match, with_commas))
    for mark, shares in product("." if is_english else ".,", (True, False)):
        yield _Convention(mark, shares, has_millions, time_unit)


def _inner_edges(brackets: Sequence[Bracket]) -> list[float] | None:
    """Return where brackets in rising order meet, if each starts where the one before stops.

    Across a last digit's step they meet at whichever side is round, and otherwise halfway.
    """
    highs = [below.high for below in brackets[:-1]]
    # After "none", "under 10" starts at zero.
    lows = [b.high if a.low == -math.inf and b.high == 0 else a.low for b, a in pairwise(brackets)]
    steps = [max(below.step, above.step) for below, above in pairwise(brackets)]
    gaps = [(high, low, step) for high, low, step in zip(highs, lows, steps, strict=True)]
    if not all(-1e-9 * step <= low - high <= step * (1 + 1e-9) for high, low, step in gaps):
        return None
    apart = [(high, low) for high, low, step in gaps if low - high > 1e-9 * step and high != 0]
    for side, ends in ((1, lows), (0, highs)):
        fifths = [pair[side] / (pair[1] - pair[0]) / 5 for pair in apart]
        if apart and all(math.isclose(each, round(each), abs_tol=1e-4) for each in fifths):
            return ends
    # Beside the single value "12", "under 12" stops a step short.
    is_single = [bracket.low == bracket.high != 0 for bracket in brackets]
    return [
        (high + low) / 2 + (step * (before - after) / 2 if high == low else 0.0)
        for (high, low, step), (before, after) in zip(gaps, pairwise(is_single), strict=True)
    ]


def _of_phrases(levels: Sequence[Label], phrases: Sequence[_Phrase]) -> Reading:
    units = [phrase.units for phrase in phrases]
    if any(not (a <= b or b <= a) for a, b in product(set(units), repeat=2)):
        return Reading(doubt="they are not all in one unit")
    digits = [amount.digits for phrase in phrases for amount in phrase.amounts]
    if any(map(_THOUSANDS_STOP.fullmatch, digits)) and any(map(_THOUSANDS_COMMA.match, digits)):
        return Reading(
            doubt="a separator is ambiguous: thousands seem to have both stops and commas"
        )
    readings: dict[Reading, None] = {}
    for way in _conventions(phrases):
        brackets = [found for phrase in phrases if (found := _bracket(phrase, way))]
        if len(brackets) < len(phrases):
            continue
        order = _rising(brackets)
        inner = _inner_edges([brackets[position] for position in order])
        if inner is not None and order != sorted(order):
            readings[_out_of_order(levels, order)] = None
        elif inner is not None:
            readings[_checked((brackets[0].low, *inner, brackets[-1].high), way.time_unit)] = None
    if len(readable := [reading for reading in readings if reading.edges]) > 1:
        first, second = (as_argument(reading.edges or ()) for reading in readable[:2])
        return Reading(doubt=f"their numbers are ambiguous: they may mean {first} or {second}")
    if readable or readings:
        return next(iter(readable or readings))
    return _in_no_order(levels, phrases)


def _in_no_order(levels: Sequence[Label], phrases: Sequence[_Phrase]) -> Reading:
    """Describe brackets that do not meet. Their numbers may still show that they are unsorted."""
    way = next(_conventions(phrases))
    brackets = [found for phrase in phrases if (found := _bracket(phrase, way))]
    unread = Reading(doubt="they overlap, or leave gaps")
    if len(brackets) == len(phrases) and (order := _rising(brackets)) != sorted(order):
        ranked = [brackets[position] for position in order]
        if all(below.high <= above.low for below, above in pairwise(ranked)):
            return replace(unread, order=_out_of_order(levels, order).order)
    return unread


def as_argument(edges: Sequence[float]) -> str:
    """Write the inner edges as the keyword that gives them."""
    return f"bounds=[{', '.join(f'{edge:.10g}' for edge in edges[1:-1])}]"
