"""Plainly written numbers from an array of bytes, at NumPy's speed and rounded exactly as `float` rounds them."""

import numpy as np

from hdpvi.io._threads import map_blocks

__all__: list[str] = []

_BLOCK = 2**15  # cells at a time, so that the work stays in the processor's cache
_MAX_DIGITS = 19  # that a uint64 always holds
_MAX_EXPONENT_LENGTH = 4  # as in -308
_NO_EXPONENT = 10**4  # stands for one that is not well formed, and is beyond `_POWERS`
_LOWER_CASE = 0x20  # the bit that makes an ASCII letter so
_EXACT_MANTISSA = 2**53  # float64 holds every integer below this,
_POWERS = np.array([float(10**power) for power in range(23)])  # and these powers of ten
_SPLITTER = 2.0**27 + 1  # which cuts a float64 into two halves whose products are exact
_SLACK = 1e-12  # far more than the relative error of a quotient's correction


def plain_decimals(cells: np.ndarray, decimal: str) -> np.ndarray:
    """The cells like -1.25 or 3e-2 as float64. NaN stands for the rest, and for any whose rounding is in doubt."""
    characters = np.ascontiguousarray(cells).view(np.uint8).reshape(len(cells), cells.itemsize)
    blocks = np.array_split(characters, len(cells) // _BLOCK + 1)
    return np.concatenate(map_blocks(lambda block: _parse(block.T.copy(), decimal), blocks))


def _parse(characters: np.ndarray, decimal: str) -> np.ndarray:
    """From (width, cells) characters, with zeros after the end of each cell. They are overwritten."""
    exponent = _cut_exponents(characters)
    mantissa, places, is_plain = _unsigned(characters, ord(decimal))
    power = exponent - places
    is_plain &= np.abs(power) < len(_POWERS)
    values = _scaled(mantissa * is_plain, power)
    values *= 1 - 2 * (characters[0] == ord("-")).view(np.int8)
    values[~is_plain] = np.nan
    return values


def _unsigned(characters: np.ndarray, mark: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cell's digits as an integer, how many follow the mark, and whether it has nothing else but a sign."""
    digits = characters - ord("0")
    is_digit = digits < 10
    is_mark = characters == mark
    lengths = _count(characters != 0)
    num_digits = _count(is_digit)
    num_marks = _count(is_mark)
    has_sign = (characters[0] == ord("-")) | (characters[0] == ord("+"))
    is_plain = (num_digits + num_marks + has_sign == lengths) & (num_marks <= 1)
    is_plain &= (num_digits >= 1) & (num_digits <= _MAX_DIGITS)
    return _integer(digits, is_digit), num_marks * (lengths - 1 - _place(is_mark)), is_plain


def _cut_exponents(characters: np.ndarray) -> np.ndarray:
    """Each cell's exponent, which is erased from it."""
    exponents = np.zeros(characters.shape[1], np.int16)
    is_e = (characters | _LOWER_CASE) == ord("e")
    if not len(cells := np.flatnonzero(_count(is_e) == 1)):
        return exponents
    e_at = _place(is_e.take(cells, axis=1))
    rows = e_at + np.arange(_MAX_EXPONENT_LENGTH + 2)[:, None]  # from the e, to one beyond the longest exponent
    padded = np.pad(characters.take(cells, axis=1), ((0, len(rows)), (0, 0)))
    tails = np.take_along_axis(padded, rows[1:], axis=0)
    size, _, is_plain = _unsigned(tails, mark=ord("e"))  # of which there is no other
    size = size.astype(np.int16)
    exponents[cells] = np.where(is_plain & (tails[-1] == 0), np.where(tails[0] == ord("-"), -size, size), _NO_EXPONENT)
    characters[:, cells] = padded[: len(characters)] * (np.arange(len(characters))[:, None] < e_at)
    return exponents


def _count(marked: np.ndarray) -> np.ndarray:
    return marked.view(np.uint8).sum(0, dtype=np.uint8)


def _place(marked: np.ndarray) -> np.ndarray:
    """Where the marked character is, in each cell that has just one."""
    return (marked.view(np.uint8) * np.arange(len(marked), dtype=np.uint8)[:, None]).sum(0, dtype=np.uint8)


def _integer(digits: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """The number that each cell's counted digits spell. Neighbours join in pairs, in types just wide enough."""
    height = -(-len(digits) // 8) * 8  # so that the rows can be halved three times
    factors = np.zeros((height, digits.shape[1]), np.uint8)
    terms = np.zeros_like(factors)
    np.multiply(counted.view(np.uint8), 9, out=factors[-len(digits) :])
    np.multiply(counted.view(np.uint8), digits, out=terms[-len(digits) :])
    factors += 1
    for dtype in np.uint8, np.uint16, np.uint32:  # which hold 2, 4 and 8 digits
        later: np.ndarray = factors[1::2].astype(dtype, copy=False)
        terms = terms[::2] * later + terms[1::2]
        factors = factors[::2] * later
    total = terms[0].astype(np.uint64)
    for factor, term in zip(factors[1:], terms[1:], strict=True):
        total *= factor
        total += term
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
