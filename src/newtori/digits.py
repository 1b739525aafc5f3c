"""Numbers as text, with only the digits that their errors leave standing."""

import math
from decimal import ROUND_CEILING, Decimal

import numpy as np

_MOST = 15  # significant digits


def rounded(value: complex, error: float) -> tuple[str, str]:
    """The value, whose last digit is worth no less than the error; and one digit of error that covers the rounding.

    A value that has a sign keeps its first digit.
    """
    if not (np.isfinite(value) and math.isfinite(error)):
        return "unknown", "inf"
    if not (least := max(error, abs(value) * 10.0**-_MOST)):
        return "0", "0"
    place = math.ceil(math.log10(least))
    unit = Decimal(1).scaleb(min(place, math.floor(math.log10(abs(value)))) if abs(value) > error else place)
    real, imaginary = (Decimal(part).quantize(unit) for part in (value.real, value.imag))
    bound = Decimal(error + abs(complex(real, imaginary) - value))
    bound = bound.quantize(Decimal(1).scaleb(bound.adjusted()), ROUND_CEILING)
    text = f"{real:g}" if real else "0"
    return text + (f"{imaginary:+g}i" if imaginary else ""), f"{float(bound):.0e}"


def exponents_shown(exponents: np.ndarray, errors: np.ndarray) -> tuple[list[str], list[str]]:
    """The exponents and their errors."""
    pairs = [rounded(value, error) for value, error in zip(exponents.tolist(), errors.tolist(), strict=True)]
    return [value for value, _ in pairs], [error for _, error in pairs]


def multipliers_shown(multipliers: np.ndarray, exponents: np.ndarray, errors: np.ndarray) -> list[str]:
    """Each has the relative error of the exponent that is nearest the logarithm of its modulus."""
    nearest = (abs(exponents - math.log(abs(each))).argmin() for each in multipliers)
    return [rounded(each, abs(each) * errors[i])[0] for each, i in zip(multipliers.tolist(), nearest, strict=True)]
