"""The quick way through HMD's own files, whose lines are equally long and whose numbers align at the decimal point.

Each position in the line is handled for a block of lines at once. Anything irregular is left to the general reader.
"""

import numpy as np

from jaxmort.data import limits

_SPACE, _POINT, _ZERO, _NEWLINE = b" .0\n"
_LABELS = 2
_BLOCK = 1 << 13
_EXACT_DIGITS = 15


def aligned_cells(body: str, n_columns: int) -> np.ndarray | None:
    """The cells of lines that hold two labels and then numbers: text, and floats with NaN for HMD's `.`."""
    length = body.find("\n") + 1
    if length < 2 or not body.isascii():
        return None
    n_lines = len(body) // length
    if body[n_lines * length :].strip() or n_lines * n_columns > limits.MAX_TABLE_CELLS:
        return None
    cells = np.empty((n_columns, n_lines), dtype=object).T
    for first in range(0, n_lines, _BLOCK):
        block = body[first * length : min(first + _BLOCK, n_lines) * length]
        lines = np.frombuffer(block.encode(), np.uint8).reshape(-1, length)
        spans = np.flatnonzero(np.diff(lines.max(axis=0) > _SPACE, prepend=False))
        if len(spans) != 2 * n_columns or np.any(lines[:, -1] != _NEWLINE) or lines[:, :-1].min() < _SPACE:
            return None
        for column, (start, stop) in enumerate(spans.reshape(-1, 2)):
            values = (_labels if column < _LABELS else _numbers)(lines[:, start:stop])
            if values is None:
                return None
            cells[first : first + _BLOCK, column] = values
    return cells


def _labels(field: np.ndarray) -> np.ndarray | None:
    if field.shape[1] > 16:
        return None
    padded = np.zeros((len(field), 16), np.uint8)
    padded[:, : field.shape[1]] = field
    # As whole numbers, short labels sort far faster than as text.
    keys = padded.view(np.uint64)[:, 0] if field.shape[1] <= 8 else padded.view("S16")[:, 0]
    distinct, codes = np.unique(keys, return_inverse=True)
    labels = [label.decode().strip() for label in distinct.view(f"S{distinct.itemsize}").tolist()]
    return np.array(labels, dtype=object)[codes] if all(label and " " not in label for label in labels) else None


def _numbers(field: np.ndarray) -> np.ndarray | None:
    """Digits are gathered exactly and divided once, which rounds as parsing the text does."""
    positions = np.ascontiguousarray(field.T)
    digits = positions - np.uint8(_ZERO)
    is_digit = digits < 10
    is_space = positions == _SPACE
    is_point = positions == _POINT
    missing = (is_point | is_space).all(axis=0) & (is_point.sum(axis=0, dtype=np.uint8) == 1)
    points = np.flatnonzero(is_point[:, np.argmin(missing)])
    if len(positions) > _EXACT_DIGITS or len(points) > 1:
        return None
    allowed = is_digit | is_space
    allowed[points] = is_point[points]
    regular = allowed.all(axis=0) & is_digit[-1] & (is_space[1:] <= is_space[:-1]).all(axis=0)
    if not (regular | missing).all():
        return None
    whole = np.zeros(len(field))
    for row in np.delete(digits * is_digit, points, axis=0):
        whole *= 10
        whole += row
    whole[missing] = np.nan
    return whole / 10 ** int(len(positions) - 1 - points[0]) if len(points) else whole
