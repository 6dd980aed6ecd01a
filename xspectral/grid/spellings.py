"""How real files spell units, and the UDUNITS symbol that each spelling stands for."""

import re

_SPELLINGS = {
    "m": "meter meters metre metres",
    "km": "km kilometer kilometers kilometre kilometres",
    "cm": "cm centimeter centimeters centimetre centimetres",
    "mm": "millimeter millimeters millimetre millimetres",
    "gpm": "gpm",
    "s": "sec secs second seconds",
    "min": "min mins minute minutes",
    "h": "hr hrs hour hours",
    "day": "day days",
    "week": "week weeks",
    "month": "mon month months",
    "year": "yr yrs year years",
    "Hz": "hz hertz",
    "kg": "kg kilogram kilograms",
    "g": "gram grams",
    "W": "w watt watts",
    "J": "j joule joules",
    "Pa": "pa pascal pascals",
    "hPa": "hpa hectopascal hectopascals",
    "mbar": "mb mbar millibar millibars",
    "K": "k kelvin kelvins degk deg_k degree_k degrees_k degree_kelvin degrees_kelvin",
    "degC": "degc deg_c degreec degree_c degrees_c celsius degree_celsius degrees_celsius "
    "deg_celsius delta_degc delta_degree_celsius °c",
    "degF": "degf deg_f degree_f degrees_f fahrenheit degree_fahrenheit degrees_fahrenheit "
    "delta_degf delta_degree_fahrenheit °f",
    "degree": "deg degree degrees arc_degree °",
    "rad": "rad radian radians",
    "percent": "% percent",
    "psu": "psu",
    "dBZ": "dbz",
    # A cycle counts as one. Pint would make it 2π.
    "1": "cycle cycles fraction unitless dimensionless none category",
}
_ANY_CASE = {word: symbol for symbol, words in _SPELLINGS.items() for word in words.split()}
_EXACT_CASE = {"C": "degC", "d": "day", "a": "year"}
_IN_CAPITALS = {"M": "m", "MM": "mm", "S": "s", "H": "h", "D": "day", "G": "g"}

NORTH = re.compile(r"deg(rees?)?[_ ]?n(orth)?", re.IGNORECASE)
EAST = re.compile(r"deg(rees?)?[_ ]?e(ast)?", re.IGNORECASE)
TWO_WORD_DEGREES = re.compile(
    r"\b(deg|degrees?) +(c|k|f|celsius|kelvin|fahrenheit|north|east)(?![a-z])", re.IGNORECASE
)


def symbol_for(word: str, *, capitals: bool) -> str:
    """The symbol for one word of a unit string. An unknown word is its own symbol.

    `capitals` says that the whole string is upper case, as in ``M/S``. Only then is ``S`` a
    second: in ``S m-1`` it is a siemens.
    """
    if NORTH.fullmatch(word) or EAST.fullmatch(word):
        return "degree"
    if capitals and word in _IN_CAPITALS:
        return _IN_CAPITALS[word]
    return _EXACT_CASE.get(word) or _ANY_CASE.get(word.lower(), word)
