"""What jaxmort raises and warns with."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from numbers import Integral

OUT_OF_MEMORY = (
    "There is not enough memory. Close other programs, or ask for less: fewer --paths, --draws or --chains, a shorter "
    "--horizon, fewer populations or wider --age-groups, or in a batch fewer --processes or a smaller --memory."
)
_NO_MEMORY = (
    "resource_exhausted",
    "out of memory",
    "cannot allocate memory",
    "failed to map",
    "can't start new thread",
)
_collected = ContextVar[list[str] | None]("collected", default=None)


class InputError(ValueError):
    """A file, option or model that cannot be used. The message gives the cause and the remedy.

    Example:
        >>> jm.synthetic(sex="both")
        Traceback (most recent call last):
        jaxmort.errors.InputError: Unknown sex 'both'. Choose from: female, male, total.
    """


class UnusableDrawsError(InputError):
    """The draws of a fit cannot be forecast. For a command that is a fit which failed, and not bad input."""


@contextmanager
def collecting() -> Iterator[list[str]]:
    """The text of each warning about data or a model that the block raises, for the result that the block makes.

    The warnings are shown or not as the user's filters say. A block within this one keeps its own.
    """
    raised: list[str] = []
    token = _collected.set(raised)
    try:
        yield raised
    finally:
        _collected.reset(token)


class _Collected(UserWarning):
    """Python makes a warning before it asks its filters, so this sees those that are hidden or repeated too."""

    def __init__(self, *arguments: object) -> None:
        super().__init__(*arguments)
        raised = _collected.get()
        if raised is not None and str(self) not in raised:
            raised.append(str(self))


class ConvergenceWarning(UserWarning):
    """A fit was returned, but its draws cannot be trusted.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("error", jm.ConvergenceWarning)  # raise, and return no such fit
    """


class MisfitWarning(_Collected):
    """The model does not suit the data, however well its posterior was sampled.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("ignore", jm.MisfitWarning)  # run.json and the report still give it
    """


class ComparisonWarning(UserWarning):
    """Models were compared, but something other than the data may have decided between them.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("error", jm.ComparisonWarning)  # raise, and return no such comparison
    """


class DataWarning(_Collected):
    """The data were used, but not quite as they stood.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("error", jm.DataWarning)  # raise, and do not use such data
    """


def is_out_of_memory(error: BaseException) -> bool:
    """Python, the system and XLA each say so in their own way."""
    if isinstance(error, InputError):
        return False
    said = str(error).lower() if isinstance(error, RuntimeError | OSError | ImportError | ValueError) else ""
    return isinstance(error, MemoryError) or any(words in said for words in _NO_MEMORY)


def unknown(kind: str, name: object, choices: Iterable[str]) -> InputError:
    """The error for a name that is not among `choices`."""
    known = list(choices)
    close = get_close_matches(str(name), known, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(known)}.")


def require_integer(name: str, value: object, least: int) -> None:
    """Refuse an argument that is not an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} cannot be {value!r}. Give a whole number of at least {least}.")
