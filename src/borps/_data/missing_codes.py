"""Recognise the codes and labels that surveys use for a non-answer."""

import re
from collections.abc import Sequence
from itertools import pairwise

from borps._data.columns import Label

# 7, 8, 9, 77, 88, 96 to 99, 997, 9999 and so on, their negatives, and -1 to -6.
_CODE = re.compile(r"-?(7+|8+|9+|66+|9+[678])|-[1-6]")
_LABEL = re.compile(
    r"n/?a|nan|<na>|null|\.[a-z]?|\?|missing|unknown|refus(ed|al)|declined|skipped|dk|dk/na|iap"
    r"|(do not|don['’]?t) know.*|no (answer|response)|not (applicable|answered|asked|stated)"
    r"|inapplicable|prefer not to (say|answer)"
)


def suspected_missing_codes(levels: Sequence[Label]) -> set[Label]:
    """Return those of the levels (numbers, or lower-case text) that look like non-answers."""
    texts = [level for level in levels if isinstance(level, str)]
    suspects: set[Label] = {text for text in texts if _LABEL.fullmatch(text)}
    numbers = sorted({level for level in levels if not isinstance(level, str)})
    if len(texts) > len(suspects):
        # Partly labelled: the labels hide the scale's codes, so only blatant ones count.
        return suspects | {n for n in numbers if _is_code(n) and (n >= 66 or n <= -7)}
    return suspects | set(_codes_apart_from_scale(numbers))


def _is_code(number: float) -> bool:
    return float(number).is_integer() and bool(_CODE.fullmatch(str(int(number))))


def _codes_apart_from_scale(numbers: list[float]) -> list[float]:
    if numbers == [-number for number in reversed(numbers)]:
        return []  # a bipolar scale, such as -2, -1, 1, 2
    scale = [number for number in numbers if not _is_code(number)]
    if not scale:
        return []
    low, high = scale[0], scale[-1]
    scale = [number for number in numbers if low <= number <= high]
    steps = {above - below for below, above in pairwise(scale)} | {1}

    def carries_on(number: float, gap: float) -> bool:
        """Say whether a code extends the scale, as 7 does after 6, and so is a part of it."""
        return gap in steps or (0 < gap <= max(steps) and abs(number) < 9)

    for number in numbers:
        if carries_on(number, number - high):
            high = number
    for number in reversed(numbers):
        if carries_on(number, low - number):
            low = number
    return [number for number in numbers if not low <= number <= high]
