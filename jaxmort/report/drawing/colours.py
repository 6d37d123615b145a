"""The colours of every chart."""

import numpy as np
from jaxtyping import Float, UInt8

# After Okabe and Ito (2008), so that they stay apart for colour-blind readers.
PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a4c93", "#8c6d31")
INK = "#1f2933"
GUIDE = "#7b8794"
GRID = "#e7ebef"
MISSING = "#b9bec4"
SEQUENTIAL = ("#fcf8d8", "#bfe3b0", "#5fbfb4", "#2b8cbe", "#2a4f9e", "#3b1f6b", "#1a0b2e")
DIVERGING = ("#17508f", "#6aa7d3", "#fafafa", "#ec9468", "#a51e22")
MAP = ("#8c2d04", "#d9730d", "#f3c567", "#e3efb0", "#86cdb4", "#3a96bd", "#24458f")
SHADES = 255


def colour(number: int | None) -> str:
    """The colour of a series."""
    return INK if number is None else PALETTE[number % len(PALETTE)]


def stops(diverging: bool) -> tuple[str, ...]:
    """The evenly spaced colours of a heat map, from low to high."""
    return DIVERGING if diverging else SEQUENTIAL


def on_map(share: float) -> str:
    """The colour of a value that lies so far along a map's scale."""
    return f"#{_between(MAP, share).round().astype(np.uint8).tobytes().hex()}"


def shades(diverging: bool) -> UInt8[np.ndarray, "shade 3"]:
    """The `SHADES` colours of a heat map, and then that of a missing cell."""
    ramp = _between(stops(diverging), np.linspace(0, 1, SHADES))
    return np.vstack([ramp.round(), list(bytes.fromhex(MISSING[1:]))]).astype(np.uint8)


def _between(codes: tuple[str, ...], shares: float | np.ndarray) -> Float[np.ndarray, "shade 3"]:
    given = np.array([list(bytes.fromhex(code[1:])) for code in codes])
    return np.column_stack([np.interp(shares, np.linspace(0, 1, len(codes)), channel) for channel in given.T])
