"""A NumPyro handler that renames sites."""

from collections.abc import Callable
from typing import Any

from numpyro.primitives import Messenger


class Renamed(Messenger):
    """Unlike `scope`, it renames inside a `scan` too, where conditioning looks sites up by name."""

    def __init__(self, label: Callable[[str], str], fn: Callable[..., Any] | None = None) -> None:
        self.label = label
        super().__init__(fn)

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "control_flow" and callable(msg["args"][0]):
            msg["args"] = (Renamed(self.label, msg["args"][0]), *msg["args"][1:])
        elif msg["type"] in ("sample", "deterministic") and not msg.get("_control_flow_done"):
            msg["name"] = self.label(msg["name"])
