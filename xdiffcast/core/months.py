"""A season, as a run of calendar months."""

import re
from dataclasses import dataclass, field
from typing import Any

# Not from the calendar module, whose names follow the locale.
MONTHS = (
    *("January", "February", "March", "April", "May", "June"),
    *("July", "August", "September", "October", "November", "December"),
)
_INITIALS = 2 * "".join(name[0] for name in MONTHS)


def month_of(word: str) -> int | None:
    """Find a month's number, from 0, by the first three or more letters of its English name."""
    return next((i for i, name in enumerate(MONTHS) if len(word) >= 3 and name.upper().startswith(word.upper())), None)


@dataclass(frozen=True)
class Season:
    """So many ``months`` in a row, beginning with the ``first``."""

    first: int
    """From 0, for January."""
    months: int
    name: str = field(compare=False)

    @classmethod
    def of(cls, text: Any) -> "Season":
        """Read a season from initials, a range of months or one month.

        >>> Season.of("djf") == Season.of("December to February")
        True
        """
        words = re.split(r"\s*[-\u2013]\s*|\s+TO\s+", text.strip().upper()) if isinstance(text, str) else []
        ends = [month_of(word) for word in words]
        if len(ends) in (1, 2) and ends[0] is not None and ends[-1] is not None:
            name = MONTHS[ends[0]] if ends[0] == ends[-1] else f"{MONTHS[ends[0]][:3]}-{MONTHS[ends[-1]][:3]}"
            return cls(ends[0], (ends[-1] - ends[0]) % 12 + 1, name)
        if len(words) == 1 and 2 <= len(words[0]) <= 12 and words[0] in _INITIALS:
            return cls(_INITIALS.index(words[0]), len(words[0]), words[0])
        raise ValueError(
            f"season={text!r} is not valid: pass the initials of months that follow one another, a range of months or "
            "one month, as in 'DJF', 'Jun-Sep' or 'March'."
        )

    def in_year(self, year: int) -> str:
        """Name the season that begins in this year, as in "DJF 2020/21"."""
        return f"{self.name} {year}" + f"/{(year + 1) % 100:02}" * (self.first + self.months > 12)
