"""The labels of categories: as plain data, and as people misspell them."""

import decimal
import numbers
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np

Label = bool | int | float | str

# Also with a decimal comma, grouped digits, a currency sign, a per cent sign or a detection limit.
_NUMBER_LIKE = re.compile(r"[<>≤≥]?\s*[-+−]?[$€£¥]?\s*[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s*[%$€£]?")
_PLAIN_NUMBER = re.compile(r"-?\d+(\.\d+)?")
# Accents, invisible characters, stops and quotes at the ends, and what joins words. Signs and
# digits' separators stay: "A+" is not "A-", nor "1-2" "12".
_INCIDENTAL = re.compile(
    r"""[\u0300-\u036f\u00ad\u200b-\u200f\ufeff]|^[\s'"]+|[\s.,;:!'"]+$|"""
    r"""(?<=[^\W\d])[\s_.'’-]+(?=[^\W\d])"""
)


def plain_label(value: object) -> Label:
    """Return a label as a built-in scalar; intervals, dates and the like become text."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, np.timedelta64):
        return str(value)
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, np.float32 | np.float16):
        return float(str(value))  # so that float32's 0.1 is 0.1
    if isinstance(value, numbers.Real | decimal.Decimal):
        return float(value)
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def whole_labels(labels: Any) -> list[Any]:
    """Name the levels 1.0 and 2.0 as 1 and 2, so that a column's dtype does not rename terms."""
    if all(isinstance(label, float) and label.is_integer() for label in labels):
        return [int(label) for label in labels]
    return list(labels)


def originals_of(labels: Iterable[Label], values: Iterable[object]) -> dict[Label, object]:
    """Return the values that `plain_label` turned into text, by that text."""
    pairs = zip(labels, values, strict=True)
    return {k: v for k, v in pairs if isinstance(k, str) and not isinstance(v, str | bytes)}


def canonical(label: Label) -> Label:
    """Return the one form of all the ways in which Unicode can encode the same text."""
    return unicodedata.normalize("NFC", label) if isinstance(label, str) else label


def skeleton(text: str) -> str:
    """Return what is left of a label without its case, width, accents, spacing and stops."""
    return " ".join(_INCIDENTAL.sub("", unicodedata.normalize("NFKD", text)).casefold().split())


def is_number_like(label: Label) -> bool:
    """Say whether a label is a number, however a person or a spreadsheet wrote it."""
    return bool(_NUMBER_LIKE.fullmatch(str(label).strip()))


def offenders(labels: Iterable[Label]) -> list[Label]:
    """Return the labels that keep a column from being read as numbers, the likeliest first."""
    everything = list(labels)
    odd = [label for label in everything if not _PLAIN_NUMBER.fullmatch(str(label))]
    return sorted(odd, key=is_number_like) or everything
