"""The kinds of picture, and the options that each one takes."""

from typing import Any

from borps._utils.arguments import check_choice

_OPTIONS = {
    "coefficients": ("scale", "level", "compare", "terms"),
    "trace": ("quantile", "terms"),
    "probabilities": ("variable", "quantile", "level"),
    "shares": ("quantile", "level"),
}
_DEFAULTS = {"scale": "ratio", "level": 0.95}


def check_kind(kind: str, **options: Any) -> None:
    """Refuse an option that this kind would ignore, and so mislead about what it shows."""
    allowed = _OPTIONS[check_choice("kind", kind, _OPTIONS)]
    for name, value in options.items():
        is_default = value == _DEFAULTS[name] if name in _DEFAULTS else value is None
        if name not in allowed and not is_default:
            raise ValueError(
                f'kind="{kind}" does not use {name}; leave it out. It takes {", ".join(allowed)}.'
            )
