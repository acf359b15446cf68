"""The usual spellings of a number, in files, events, cells and filters alike.

Python and Polars both take these patterns. They are for text in lower case.
"""

import re
from decimal import Decimal

_SIGN = "[$¢£¤¥֏؋৳฿៛₠-₿]"
_CODES = (
    "usd eur gbp jpy cny rmb inr chf cad aud nzd hkd sgd sek nok dkk pln czk huf ron bgn try rub "
    "uah brl mxn ars clp cop zar krw twd thb idr myr php vnd aed sar ils egp ngn kr zł kč ft lei "
    "rs rp rm fr euro euros руб грн 元 円 원"
)
_CURRENCY = rf"(?:[a-z]{{0,2}} ?{_SIGN}|(?:{_CODES.replace(' ', '|')})\.?)"
_DIGITS = r"[\d.,](?:[\d.,'’ \xa0\u202f]{0,40}\d)?"
# The groups are: a sign, a currency before the number, the number, and a currency after it.
AMOUNT = rf"^([-+]?)(?:({_CURRENCY})\s?)?([-+]?{_DIGITS})(?:,-)?(?:\s?({_CURRENCY}))?$"
BLANK = r"[ '’\xa0\u202f]"
BLANK_GROUPS = rf"^[-+]?\d{{1,3}}({BLANK}\d{{3}})+([.,]\d+)?$"


def grouped(thousands: str, decimal: str) -> str:
    """Return a pattern for numbers whose digits are grouped, in threes or as in India."""
    groups = rf"\d{{0,2}}({thousands}\d{{3}})+"
    groups += r"|\d?(,\d\d)+,\d{3}" * (thousands == ",")
    return rf"^[-+]?[1-9]({groups})({decimal}\d+)?$"


_AMOUNT, _BLANK_GROUPS = re.compile(AMOUNT), re.compile(BLANK_GROUPS)
_GROUPED = {".": re.compile(grouped(",", r"\.")), ",": re.compile(grouped(r"\.", ","))}
# A number with leading zeros is a code.
_PLAIN = re.compile(r"[-+]?((0|[1-9]\d*)(\.\d*)?|\.\d+)", re.ASCII)


def readings_of(text: str) -> dict[str, Decimal]:
    """Return a text's number under each decimal mark that fits it, without any currency.

    >>> readings_of("$1,371.50"), readings_of("1.371 €")
    ({'.': Decimal('1371.50')}, {'.': Decimal('1.371'), ',': Decimal('1371')})
    """
    if not (found := _AMOUNT.match(text.strip().lower().replace("−", "-"))):
        return {}
    digits, readings = found[1] + found[3], {}
    digits = re.sub(BLANK, "", digits) if _BLANK_GROUPS.match(digits) else digits
    for decimal, thousands in (".,", ",."):
        plain = digits.replace(thousands, "") if _GROUPED[decimal].match(digits) else digits
        if thousands not in plain and _PLAIN.fullmatch(plain := plain.replace(decimal, ".")):
            readings[decimal] = Decimal(plain)
    return readings
