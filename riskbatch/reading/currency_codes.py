"""Currencies by their ISO 4217 codes and their signs."""

_SURE = """
AED ARS AUD BGN BRL CAD CHF CLP CNH CNY CZK DKK EGP EUR GBP HKD HUF IDR ILS INR ISK JPY KRW KWD KZT MXN MYR NGN NOK
NZD PLN QAR SEK SGD THB TWD UAH USD VND XAF XDR XOF ZAR
"""
_OTHERS = """
ALL AMD AOA AZN BAM BDT BHD BOB BWP BYN COP CRC DOP DZD ETB GEL GHS GTQ HNL HRK JMD JOD KES LKR MAD MDL MKD MNT MUR
MZN NAD NPR OMR PEN PHP PKR PYG RON RSD RUB RWF SAR TND TRY TTD TZS UGX UYU UZS ZMW
"""
SURE_CODES = tuple(_SURE.split())
"""Those that are no word as well, so that they name a currency wherever they stand."""
CODES = (*SURE_CODES, *_OTHERS.split())
SIGNS = {
    "$": ("USD", "CAD", "AUD", "NZD", "SGD", "HKD", "TWD", "MXN", "ARS", "CLP", "COP"),
    "€": ("EUR",),
    "£": ("GBP",),
    "¥": ("JPY", "CNY", "CNH"),
    "₹": ("INR",),
    "₩": ("KRW",),
    "₽": ("RUB",),
    "₺": ("TRY",),
    "₪": ("ILS",),
    "US$": ("USD",),
    "C$": ("CAD",),
    "A$": ("AUD",),
    "HK$": ("HKD",),
    "R$": ("BRL",),
    "KR": ("SEK", "NOK", "DKK", "ISK"),
}
"""The currencies that each sign may stand for, the likeliest first."""
_NAMES = {"EURO": "EUR", "EUROS": "EUR", "YEN": "JPY", "USDOLLAR": "USD", "USDOLLARS": "USD", "STERLING": "GBP"}


def as_code(text: str) -> str:
    """The code that a cell certainly stands for; otherwise its text in capitals, without spaces."""
    text = "".join(text.upper().split())
    meanings = SIGNS.get(text.rstrip("."), ())
    return meanings[0] if len(meanings) == 1 else _NAMES.get(text, text.rstrip(".") if meanings else text)


def may_be(stated: str, code: str) -> bool:
    """Whether what a file states, as `as_code` gives it, can mean this currency."""
    return stated == code or code in SIGNS.get(stated, ())
