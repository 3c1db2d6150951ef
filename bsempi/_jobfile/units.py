"""Units of energy."""

from __future__ import annotations

import re

from .._errors import InputError

HARTREE, BOHR = 27.211386245988, 0.529177210903  # These are in eV and Å, by CODATA 2018.
_IN_EV = {"hartree": HARTREE, "rydberg": HARTREE / 2, "ev": 1.0, "mev": 1e-3}
_SPELLINGS = {"ha": "hartree", "au": "hartree", "a.u.": "hartree", "ry": "rydberg"}
_QUANTITY = re.compile(r"(.*[\d.])\s*([a-z.]{2,})")


def is_unit(text: str) -> bool:
    return text.lower() in _IN_EV or text.lower() in _SPELLINGS


def unit(text: str) -> str:
    name = text.strip().lower()
    if (name := _SPELLINGS.get(name, name)) not in _IN_EV:
        raise ValueError("the unit must be hartree, rydberg, eV or meV")
    return name


def symbol(name: str) -> str:
    return name.replace("ev", "eV")


def factor(source: str | None, target: str | None) -> float:
    return 1.0 if source == target else _IN_EV[str(source)] / _IN_EV[str(target)]


def split(text: str) -> tuple[str, str | None]:
    """The number and the unit of a quantity such as "0.15 eV"."""
    match = _QUANTITY.fullmatch(text.strip().lower())
    return (match[1], unit(match[2])) if match else (text, None)


def split_complex(text: str) -> tuple[complex, str | None]:
    """The same for a quantity such as "2+0.1i eV"."""
    match = re.fullmatch(r"(.*?[\d.][ij]?)\s*([a-z.]{2,})?", text.strip().lower())
    try:
        number = complex(match[1].replace(" ", "").replace("i", "j") if match else "")
    except ValueError:
        raise ValueError("it must be a real or complex number, perhaps with a unit, as in 2+0.1i eV") from None
    return number, unit(match[2]) if match and match[2] else None


def frequency_in(units: str | None, text: str, key: str) -> complex:
    number, given = split_complex(text)
    if given and units is None:
        raise InputError(f"{key} has {text}, but the matrix has no units. Set problem.units (--units)")
    return number * factor(given or units, units)


def energy_in(units: str | None, value: float | str, key: str) -> float:
    """A bare number is in those units already."""
    if not isinstance(value, str):
        return value
    number, given = split(value)
    if units is None:
        raise InputError(f"{key} is {value}, but the matrix has no units. Set problem.units (--units)")
    return float(number) * factor(given, units)
