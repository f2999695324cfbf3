"""Whether two spellings of units mean the same, and what a rate adds up to. Nothing else is ever converted."""

import re
from collections import Counter
from typing import Any

from ..core.types import warn

_SPELLINGS = {
    "K": "k kelvin kelvins degk degreek degreesk degreekelvin degreeskelvin",
    "degC": "c celsius centigrade degc degreec degreesc degcelsius degreecelsius degreescelsius degreescentigrade",
    "degF": "f fahrenheit degf degreef degreesf degreefahrenheit degreesfahrenheit",
    "m": "m meter meters metre metres gpm",
    "mm": "mm millimeter millimeters millimetre millimetres",
    "cm": "cm centimeter centimeters centimetre centimetres",
    "km": "km kilometer kilometers kilometre kilometres",
    "in": "in inch inches",
    "ft": "ft foot feet",
    "L": "l liter liters litre litres",
    "kg": "kg kilogram kilograms",
    "g": "g gram grams",
    "s": "s sec second seconds",
    "min": "min minute minutes",
    "h": "h hr hour hours",
    "d": "d day days",
    "month": "mon month months",
    "year": "a yr year years",
    "Pa": "pa pascal pascals",
    "hPa": "hpa hectopascal hectopascals mb mbar millibar millibars",
    "kPa": "kpa kilopascal",
    "W": "w watt watts",
    "J": "j joule joules",
    "knot": "kt kts knot knots",
    "%": "% percent percentage",
    "psu": "psu pss78 1e-3 0.001",
    "": "1 fraction dimensionless unitless none (0-1) 0-1",
}
_MEANING = {spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in spellings.split()}
_FACTOR = re.compile(r"(/?)\s*([a-z%]+)\s*(-?\d*)")
# Case is otherwise ignored, since files write MM/DAY and Kg too. Here it is a factor of a billion or more.
_BIG_PREFIX = re.compile(r"(?<![A-Za-z])[MP](?=(g|t|J|W|Wh|L|l|Pa)(?![a-z]))")

_TIMES = ("s", "min", "h", "d", "month", "year")
_WATTS = re.compile(r"(?<![A-Za-z])([kMGTP]?)(W|[Ww]atts?)(?![A-Za-z])")


def _parse(text: str) -> dict[str, int]:
    """Powers by unit; a unit that is not known keeps a question mark."""
    text = _BIG_PREFIX.sub(lambda prefix: {"M": "mega", "P": "peta"}[prefix[0]], text)
    text = text.lower().replace("°", "deg").replace("_", "").translate(str.maketrans("⁻¹²³·", "-123 "))
    if (whole := _MEANING.get(text.replace(" ", ""))) is not None:
        return {whole: 1} if whole else {}
    powers: Counter[str] = Counter()
    text = re.sub(r"\*\*|\^|^1\s*(?=/)", "", text.replace(" per ", "/"))
    text = re.sub(r"/\s*\(([^()/]*)\)", lambda divisor: _FACTOR.sub(r"/\2\3 ", divisor[1]), text)
    for divided, word, power in _FACTOR.findall(text):
        powers[_MEANING.get(word, f"?{word}")] += int(power if power.strip("-") else 1) * (-1 if divided else 1)
    if factor := re.sub(r"[\s.*/()]", "", _FACTOR.sub("", text)):
        powers[f"?{factor}"] += 1
    if (powers["kg"], powers["m"]) == (1, -2):  # of water
        powers.update(kg=-1, m=2, mm=1)
    return {unit: power for unit, power in powers.items() if power and unit}


def check_units(name: str, found: Any, expected: Any, what: str) -> None:
    """Units that are not stated are taken on trust; those that are not understood get only a warning."""
    if not found or not expected or (given := _parse(str(found))) == (wanted := _parse(str(expected))):
        return
    message = (
        f"{name!r} has units {found!r} in {what}, but {expected!r} are expected. Convert the values if they differ, "
        f"and then say so: `ds[{name!r}].attrs['units'] = {expected!r}`."
    )
    if not any(unit.startswith("?") for unit in (*given, *wanted)):
        raise ValueError(message)
    warn(message)


def is_depth(units: Any) -> bool:
    """Whether these are of an amount of water, and not of a rate."""
    return _parse(str(units or "")) in [{unit: 1} for unit in ("mm", "cm", "m", "in")]


def per_step(found: Any, expected: Any, step: str) -> Any:
    """The ``expected`` units, if those are the ``found`` ones for each step, such as "1 day"; else the latter."""
    is_rate = found and expected and step and _parse(f"{found}/{step.removeprefix('1 ')}") == _parse(str(expected))
    return expected if is_rate else found


def time_unit(text: str) -> str | None:
    """Such as "d" for "days since 2000"."""
    return unit if (unit := _MEANING.get(text.lower().partition(" ")[0])) in _TIMES else None


def as_total(units: Any) -> tuple[str, str] | None:
    """If these are of a rate: the units of its total, and the unit of time that it is per.

    >>> as_total("kg m-2 s-1"), as_total("mm/day"), as_total("mm")
    (('kg m-2', 's'), ('mm', 'd'), None)
    """
    text = str(units or "").strip()
    powers = _parse(text)
    if len(times := [unit for unit in _TIMES if unit in powers]) != 1 or powers[times[0]] != -1:
        return (_WATTS.sub(r"\1J", text), "s") if not times and len(_WATTS.findall(text)) == 1 else None
    words = "|".join(sorted(_SPELLINGS[times[0]].split(), key=len, reverse=True))
    factor = rf"(?i)(\s*/\s*|[\s_]+per[\s_]+|[\s.*·]*)(?<![a-z])({words})(?![a-z])((\^|\*\*)?-1|⁻¹)?"
    return re.sub(r"\(\s*(\S+?)\s*\)", r"\1", re.sub(factor, "", text, count=1)).strip() or "1", times[0]
