"""Whether two spellings of units mean the same, and what a rate adds up to. Nothing else is ever converted.

Pint knows the units. This module adds CF's way of writing powers, and the words that are the geosciences' own.
"""

import math
import re
from collections.abc import Mapping
from functools import cache
from typing import Any

from ..core.types import warn

# Pint lacks these, or takes them for something else: a millibarn, a coulomb, a sievert.
_OWN_WORDS = {
    "degC": "c centigrade celsius degc degreec degreesc degcelsius degreecelsius degreescelsius degreescentigrade",
    "degF": "f fahrenheit degf degreef degreesf degreefahrenheit degreesfahrenheit",
    "K": "k degk degreek degreesk degreekelvin degreeskelvin",
    "m": "gpm",
    "month": "mo mon",
    "year": "y",
    "Pa": "pa",
    "hPa": "hpa mb",
    "kPa": "kpa",
    "W": "w",
    "J": "j",
    "knot": "kt kts",
    "percent": "% percentage",
    "1e-3": "psu pss78",
    "1e-6": "ppmv",
    "1e-9": "ppb ppbv",
    "1": "fraction dimensionless unitless none (0-1) 0-1",
    "ft3 s-1": "cfs cusec cusecs",
    "m3 s-1": "cms cumec cumecs",
    "hm3 s-1": "sv sverdrup sverdrups",
    "Mgal day-1": "mgd",
    "mile h-1": "mph",
    "km h-1": "kph",
}
_MEANING = {word: units for units, words in _OWN_WORDS.items() for word in words.split()}
_TIMES = {"second": "s", "minute": "min", "hour": "h", "day": "d", "week": "week", "month": "month", "year": "year"}
# Files write MM/DAY, and mean no megamolar. In other words a capital prefix is a factor of a billion, as in MW.
_CASELESS = ("mm", "cm", "km", "m", "s", "h", "d", "g", "in", "ft")

Powers = dict[str, float]


@cache
def _registry() -> Any:
    """Build our own registry, so that a user's is left as it is. That takes half a second."""
    import pint

    return pint.UnitRegistry()


def _known(word: str) -> str | None:
    """Give pint's name for a word, if it has one."""
    spellings = [word.lower()] if word.isupper() and word.lower() in _CASELESS else [word, word.lower()]
    names = (_registry().parse_unit_name(_MEANING.get(word.lower(), spelling)) for spelling in spellings)
    return next((found[0][0] + found[0][1] for found in names if found), None)


def _unglued(word: str, power: float) -> Powers:
    """Split words that are glued together: Wm-2 is W m-2, and ms-1 is m s-1."""
    seems_plural = len(word) <= 3 and word.endswith("s")
    if seems_plural or not _known(word):
        for cut in range(len(word) - 1, 0, -1):
            if _known(word[:cut]) and _known(word[cut:]) in ("meter", *_TIMES):
                return {word[:cut]: 1, word[cut:]: power}
    return {word: power}


def _parse(units: Any) -> tuple[float, Powers]:
    """Split units into a factor and the power of each word as it was written. Text that is no product is one word."""
    from pint.util import ParserHelper

    given = re.sub(r"(?i)[\s_]per[\s_]", "/", str(units or "").strip()).replace("°", "deg")
    text = _MEANING.get(re.sub(r"[\s_]", "", given.lower()), given).replace("%", "percent")
    text = re.sub(r"(?i)\b(deg|degrees?)[\s_]+(?=[CFK]\b)", "deg", text)
    text = re.sub(r"(?<!\d[eE])(?<=[A-Za-z])(?:\*\*|\^)?(-?\d+)", r"**\1 ", text)  # m-2 is m**-2
    text = re.sub(r"(?<!\d)\.|\.(?!\d)", " ", text)  # and a stop multiplies
    text = re.sub(r"(?<![\w.])(?<![eE][-+])(\d+)(?![\w.])", r"\1.0", text)  # as integers, 9**9**9 would take hours
    try:
        product: Any = ParserHelper.from_string(text.strip())
    except Exception:  # free text can break the tokenizer or the arithmetic in any way
        return 1.0, {given: 1}
    powers: Powers = {}
    for word, power in product.items():
        powers |= _unglued(word, power) if f"{word}**-" in text else {word: power}
    return product.scale, powers


def _in_base_units(scale: float, powers: Powers) -> tuple[Any, Powers]:
    """Give what pint knows of the units as one quantity, and the words that it does not know."""
    known = "*".join(f"{_known(word)}**{power}" for word, power in powers.items() if _known(word))
    unknown = {word.lower(): power for word, power in powers.items() if not _known(word)}
    return _registry().Quantity(scale, _registry().parse_units(known)).to_base_units(), unknown


def same_units(one: Any, other: Any) -> bool:
    """Test whether two spellings mean the same. A kilogram of water on a square metre is a millimetre.

    >>> same_units("kg m-2 d-1", "mm/day"), same_units("K", "degC")
    (True, False)
    """
    if one == other:
        return True
    (first, first_unknown), (second, second_unknown) = (_in_base_units(*_parse(units)) for units in (one, other))
    water = _registry().Quantity(1000, "kg/m**3")
    is_alike = (
        first.dimensionality == candidate.dimensionality and math.isclose(first.magnitude, candidate.magnitude)
        for candidate in (second, second * water, second / water)
    )
    return first_unknown == second_unknown and any(is_alike)


def same_steps(one: str, other: str) -> bool:
    """Test whether a difference in the one is the same in the other, as for kelvins and degrees Celsius."""
    return same_units(one, other) or all(same_units(units, "K") or same_units(units, "degC") for units in (one, other))


def check_units(name: str, found: Any, expected: Any, what: str) -> None:
    """Refuse other units. Those that are not stated are trusted, and those not understood get a warning."""
    if not found or not expected or same_units(str(found), str(expected)):
        return
    message = (
        f"{name!r} has units {found!r} in {what}, but {expected!r} are expected. Convert the values if they differ, "
        f"and then say so: `ds[{name!r}].attrs['units'] = {expected!r}`."
    )
    if all(_known(word) for units in (found, expected) for word in _parse(units)[1]):
        raise ValueError(message)
    warn(message)


def units_of_rate(attrs: Mapping[Any, Any]) -> str:
    """Give a variable's units. ERA5's monthly means of amounts are per day, as only their stepType says."""
    units = str(attrs.get("units", ""))
    step_type = attrs.get("stepType", attrs.get("GRIB_stepType"))
    is_daily = step_type == "avgad" and piles_up(units.partition(" of water")[0])
    return f"{units} d-1" if is_daily else units


def piles_up(units: Any) -> bool:
    """Test whether units could be of something that piles up: a depth, or a mass or an energy on an area."""
    quantity, unknown = _in_base_units(*_parse(units))
    return not unknown and any(quantity.is_compatible_with(kind) for kind in ("m", "kg/m**2", "J/m**2"))


def per_step(found: Any, expected: Any, step: str) -> Any:
    """Give the ``expected`` units if they are the ``found`` ones for each step, such as "1 day"; else those found."""
    is_rate = found and expected and step and found != expected and same_units(f"({found})/({step})", expected)
    return expected if is_rate else found


def time_unit(text: str) -> str | None:
    """Give the unit of time that a text begins with, such as "d" for "days since 2000"."""
    word = text.lower().partition(" ")[0]
    return _TIMES.get(_known(word) or "") if word else None


def _written(scale: float, powers: Powers) -> str:
    factors = [word if power == 1 else f"{word}{power:g}" for word, power in powers.items()]
    return " ".join(factors if scale == 1 and factors else [f"{scale:g}", *factors])


def as_total(units: Any) -> tuple[str, str] | None:
    """Give the units of a rate's total, and the unit of time that it is per; None if it is no rate.

    >>> as_total("kg m-2 s-1"), as_total("h/day"), as_total("cfs"), as_total("mm")
    (('kg m-2', 's'), ('h', 'd'), ('ft3', 's'), None)
    """
    if not units:
        return None
    scale, powers = _parse(units)
    times = [word for word in powers if _known(word) in _TIMES]
    divisors = [word for word in times if powers[word] < 0]
    if len(divisors) == 1 and powers.pop(divisors[0]) == -1:
        return _written(scale, powers), _TIMES[str(_known(divisors[0]))]
    watts = [word for word, power in powers.items() if power == 1 and str(_known(word)).endswith("watt")]
    if times or len(watts) != 1:
        return None
    joules = _registry().get_symbol(str(_known(watts[0])).replace("watt", "joule"))
    return _written(scale, {joules if word == watts[0] else word: power for word, power in powers.items()}), "s"
