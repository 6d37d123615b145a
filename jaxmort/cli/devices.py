"""`jaxmort devices`: the hardware, a check that it computes what the CPU does, and its speed."""

import re
from typing import Annotated

from jaxmort.cli import options
from jaxmort.errors import InputError


def command(
    device: options.Device = "auto",
    precision: options.Precision = "auto",
    model: options.ModelName = "lee-carter",
    chunks: Annotated[
        str | None, options.option("--chunks", "SIZES", "The chunk sizes to time, as in 1,16,256; or none.", "Hardware")
    ] = None,
) -> None:
    """Report the hardware, check a small fit on it against the CPU in float64, and time chunks of fits."""
    from jaxmort.workflows.devices import check_device

    options.finish(check_device(device, precision, model, _parse_sizes(chunks), options.terminal()))


def _parse_sizes(text: str | None) -> list[int] | None:
    if text is None:
        return None
    if text == "none":
        return []
    if not re.fullmatch(r"[1-9]\d{0,3}(,[1-9]\d{0,3})*", text):
        raise InputError(f"--chunks cannot be {text!r}. Give numbers of fits below 10,000, as in 1,16,256, or none.")
    return [int(size) for size in text.split(",")]
