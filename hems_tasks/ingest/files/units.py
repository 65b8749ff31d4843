"""Units as headers and cells spell them."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache


@dataclass(frozen=True)
class Unit:
    """`value * scale + shift` is in the plain layout's unit: kW, kWh, EUR/MWh, °C, %, W/m², Wh/m² or m/s."""

    name: str
    quantity: str
    spelling: str
    scale: float = 1.0
    shift: float = 0.0


_PER = r"[\s_(\[]*(?:/|per|pro|par)?[\s_]*"
_AREA = _PER + r"m(?:\^|\*\*)?[-\u2212]?2"
_EURO = r"(?:eur|euros?|€)"
_CENT = r"(?:c|ct|cts|cents?|snt|c€|€c|eurocents?|ct€)"


def _marked(letter: str) -> str:
    """One letter is a unit only in brackets or at the end, as it is also a word in some languages."""
    return rf"(?<=[(\[]){letter}(?=[)\]])|{letter}$"


# Compound units come before those that they contain.
UNITS = (
    Unit("EUR/MWh", "price", _EURO + _PER + "m ?whe?"),
    Unit("ct/kWh", "price", _CENT + _PER + "k ?wh", 10),
    Unit("EUR/kWh", "price", _EURO + _PER + "k ?wh", 1000),
    Unit("kW/m²", "irradiance", rf"kw{_PER}m\^?2", 1000),
    Unit("W/m²", "irradiance", rf"w{_PER}m\^?2|w m-2"),
    Unit("Wh/m²", "irradiation", rf"wh{_AREA}"),
    Unit("J/cm²", "irradiation", rf"j(?:oules?)?{_PER}cm(?:\^|\*\*)?[-\u2212]?2", 10_000 / 3600),
    Unit("kJ/m²", "irradiation", rf"kj{_AREA}", 1000 / 3600),
    Unit("MJ/m²", "irradiation", rf"mj{_AREA}", 1_000_000 / 3600),
    Unit("J/m²", "irradiation", rf"j(?:oules?)?{_AREA}", 1 / 3600),
    Unit("kWh/m²", "irradiation", rf"kwh{_AREA}", 1000),
    Unit("kWh", "energy", r"k[ _]?w[ ._·/-]?h|kilowatt[ -]?hours?|квт[ .·]?ч"),
    Unit("MWh", "energy", "m[ _]?w[ _]?h", 1000),
    Unit("Wh", "energy", r"w[ _]?h|watt[ -]?hours?", 0.001),
    Unit("kW", "power", r"k[ _]?w|kilowatts?|квт"),
    Unit("MW", "power", "m[ _]?w", 1000),
    Unit("W", "power", r"watts?|" + _marked("w"), 0.001),
    Unit("km/h", "speed", rf"km{_PER}h|kph", 1 / 3.6),
    Unit("m/s", "speed", rf"m{_PER}s|mps"),
    Unit("mph", "speed", r"mp/?h", 0.44704),
    Unit("kn", "speed", r"kn|kts?|knots?", 1852 / 3600),
    Unit("°C", "temperature", r"° ?c|deg ?c|celsius|" + _marked("c")),
    Unit("°F", "temperature", r"° ?f|deg ?f|fahrenheit|" + _marked("f"), 5 / 9, -160 / 9),
    Unit("K", "temperature", r"kelvin|" + _marked("k"), 1, -273.15),
    Unit("%", "share", r"%|pct|percent"),
    Unit("okta", "share", r"o[ck]tas?", 12.5),
    Unit("fraction", "share", "fraction", 100),
)
_QUANTITIES = {
    "_kw": ("power", "energy"),
    "_mw": ("power",),
    "_kwh": ("energy",),
    "_eur_mwh": ("price",),
    "_c": ("temperature",),
    "_pct": ("share",),
    "_w_m2": ("irradiance", "irradiation"),
    "_ms": ("speed",),
}
_CURRENCIES = {"£": "GBP", "$": "USD", "zł": "PLN", "kč": "CZK", "ft": "HUF", "lei": "RON", "лв": "BGN", "kr": "krone"}
_HUNDREDTHS = {"ore": "krone", "øre": "krone", "öre": "krona", "p": "GBP", "pence": "GBP", "rp": "CHF", "gr": "PLN"}
_OTHER_MONEY = re.compile(
    r"(?<![a-z])(gbp|chf|dkk|nok|sek|pln|czk|huf|ron|bgn|uah|usd|kr|ore|øre|öre|zł|kč|pence)(?![a-z])|[£$]"
    r"|(?<![a-z])(p|rp|gr|ft|lei|лв)\.?(?= ?/ ?[km]wh)"
)


def _spaced(text: str) -> str:
    """Lower case, with a space where SpotPriceEUR or importKWh starts a word."""
    text = re.sub(r"(?<=[a-z]{3})(?=[A-Z])", " ", unicodedata.normalize("NFKC", text[:300])).lower().strip()
    return re.sub(r"(price|pris|preis|prijs)(?=[a-z]{3}\b)", r"\1 ", text)


@lru_cache(maxsize=4096)
def unit_in(text: str) -> Unit | None:
    """The unit that a header or title mentions."""
    text = _spaced(text)
    return next((u for u in UNITS if re.search(rf"(?<![^\W\d_])(?:{u.spelling})(?![^\W\d_])", text)), None)


def unit_named(text: str) -> Unit | None:
    """The unit that the whole text is."""
    text = _spaced(text).strip("()[] ")
    return next((unit for unit in UNITS if re.fullmatch(unit.spelling, text)), None)


def factor_in(text: str) -> float:
    """The factor that a header puts before its unit, as in `0.1 °C`, `1/10 mm` or `tenths of a degree`."""
    text = _spaced(text)
    if found := re.search(r"(?:^|[(\[]|\bin |[x*] ?)(?:0[.,](0*)1|1/1(0*)0) ?[^\d.,]", text):
        return 0.1 ** (1 + len(found[1] or found[2] or ""))
    return 0.1 if re.search(r"\b(tenths?|zehntel\w*|tienden?|dixi[eè]mes?|d[eé]cimas|decimi)\b", text) else 1.0


def in_euros(text: str) -> str:
    """The text with euros in place of any other currency, and cents in place of its hundredths."""
    return _OTHER_MONEY.sub(lambda found: "ct" if found[0].rstrip(".") in _HUNDREDTHS else "eur", _spaced(text))


def mentions_euros(text: str) -> bool:
    return re.search(rf"(?<![a-z]){_EURO}(?![a-z])", _spaced(text)) is not None


def other_currency(text: str) -> str | None:
    """Names the currency other than euros that the text mentions. For hundredths, such as pence, it is the whole."""
    found = _OTHER_MONEY.search(_spaced(text))
    return (_CURRENCIES | _HUNDREDTHS).get(found[0].rstrip("."), found[0].upper()) if found else None


def quantities(column: str) -> tuple[str, ...]:
    """What can be converted into a column, going by the unit that ends its name."""
    return next((found for suffix, found in _QUANTITIES.items() if column.endswith(suffix)), ())
