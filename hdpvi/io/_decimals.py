"""Plainly written numbers from an array of bytes, at NumPy's speed and rounded exactly as `float` rounds them."""

import numpy as np

__all__: list[str] = []

_BLOCK = 2**14  # cells at a time, so that the work stays in the processor's cache
_MAX_DIGITS = 19  # that a uint64 always holds
_MAX_EXPONENT_DIGITS = 3  # as in float64's own range
_EXACT_MANTISSA = 2**53  # float64 holds every integer below this,
_POWERS = np.array([float(10**power) for power in range(23)])  # and these powers of ten
_SPLITTER = 2.0**27 + 1  # which cuts a float64 into two halves whose products are exact
_SLACK = 1e-12  # far more than the relative error of a quotient's correction


def plain_decimals(cells: np.ndarray, decimal: str) -> np.ndarray:
    """The cells like -1.25 or 3e-2 as float64. NaN stands for the rest, and for any whose rounding is in doubt."""
    values = np.empty(len(cells))
    for first in range(0, len(cells), _BLOCK):
        block = np.ascontiguousarray(cells[first : first + _BLOCK])
        characters = block.view(np.uint8).reshape(len(block), -1)
        values[first : first + _BLOCK] = _parse(np.ascontiguousarray(characters.T), decimal)
    return values


def _parse(characters: np.ndarray, decimal: str) -> np.ndarray:
    """From (width, cells) characters, with zeros after the end of each cell."""
    digits = characters - ord("0")
    is_digit = digits < 10
    is_mark = characters == ord(decimal)
    is_e = (characters == ord("e")) | (characters == ord("E"))
    is_minus = characters == ord("-")
    is_sign = is_minus | (characters == ord("+"))
    in_exponent = _from_first(is_e)
    in_mantissa = is_digit & ~in_exponent

    is_allowed = is_digit | is_e | (is_mark & ~in_exponent) | (characters == 0)
    is_allowed[0] |= is_sign[0]
    is_allowed[1:] |= is_sign[1:] & is_e[:-1]
    num_digits = _count(in_mantissa)
    is_plain = is_allowed.all(0) & (_count(is_mark) <= 1) & (num_digits >= 1) & (num_digits <= _MAX_DIGITS)

    power = -_count(in_mantissa & _from_first(is_mark)).astype(np.int16)
    if len(scientific := np.flatnonzero(in_exponent[-1])):
        counted = is_digit[:, scientific] & in_exponent[:, scientific]
        exponent = _integer(digits[:, scientific], counted).astype(np.int16)
        power[scientific] += np.where(is_minus[1:, scientific].any(0), -exponent, exponent)
        has_digits = (_count(counted) >= 1) & (_count(counted) <= _MAX_EXPONENT_DIGITS)
        is_plain[scientific] &= has_digits & (_count(is_e[:, scientific]) == 1)
    is_plain &= (-len(_POWERS) < power) & (power < len(_POWERS))

    values = _scaled(_integer(digits, in_mantissa) * is_plain, power)
    values *= 1 - 2 * is_minus[0].view(np.int8)
    values[~is_plain] = np.nan
    return values


def _count(marked: np.ndarray) -> np.ndarray:
    return marked.sum(0, dtype=np.uint8)


def _from_first(marked: np.ndarray) -> np.ndarray:
    """Each cell's characters from its first marked one on. This loop is many times faster than `accumulate`."""
    marked = marked.copy()
    for place in range(1, len(marked)):
        marked[place] |= marked[place - 1]
    return marked


def _integer(digits: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """The number that each cell's counted digits spell. Neighbours join in pairs, in types just wide enough."""
    factors = 1 + 9 * counted.view(np.uint8)
    terms = digits * counted
    for dtype in np.uint8, np.uint16, np.uint32:  # which hold 2, 4 and 8 digits
        if len(terms) % 2:
            factors = np.concatenate([np.ones_like(factors[:1]), factors])
            terms = np.concatenate([np.zeros_like(terms[:1]), terms])
        terms = np.multiply(terms[::2], factors[1::2], dtype=dtype) + terms[1::2]
        factors = np.multiply(factors[::2], factors[1::2], dtype=dtype)
    total = terms[0].astype(np.uint64)
    for factor, term in zip(factors[1:], terms[1:], strict=True):
        total = total * factor + term
    return total


def _scaled(mantissa: np.ndarray, power: np.ndarray) -> np.ndarray:
    """mantissa * 10^power, which one operation rounds rightly if both are exact."""
    scales = _POWERS.take(np.abs(power), mode="clip")
    is_exact = mantissa < _EXACT_MANTISSA
    values = mantissa / scales if is_exact.all() else _long_quotient(mantissa, scales)
    if len(large := np.flatnonzero(power > 0)):
        values[large] = np.where(is_exact[large], mantissa[large] * scales[large], np.nan)
    return values


def _long_quotient(mantissa: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """The quotient, corrected by its exact remainder (Dekker's product); NaN if it is all but halfway between two."""
    rounded = mantissa.astype(float)
    lost = (mantissa - rounded.astype(np.uint64)).view(np.int64)
    quotient = rounded / scales
    product = quotient * scales
    quotient_high, quotient_low = _halves(quotient)
    scale_high, scale_low = _halves(scales)
    error = quotient_high * scale_high - product + quotient_high * scale_low + quotient_low * scale_high
    error += quotient_low * scale_low
    correction = (rounded - product - error + lost) / scales
    values = quotient + correction * (1 - _SLACK)
    values[values != quotient + correction * (1 + _SLACK)] = np.nan
    return values


def _halves(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    stretched = values * _SPLITTER
    high = stretched - (stretched - values)
    return high, values - high
