"""Why a fact holds, or does not."""

import json
from dataclasses import dataclass


@dataclass(frozen=True)
class Step:
    """One fact of a derivation. With no `rule`, it was given. Its `premises` are positions among the steps."""

    fact: str
    rule: str | None
    premises: tuple[int, ...]
    conditions: tuple[str, ...]


class Explanation:
    """It prints as `slog-jit why` does. If the fact `holds`, its own step is the first of the `steps`."""

    def __init__(self, text: str, encoded: str) -> None:
        why = json.loads(encoded)
        self._text = text
        self.fact: str = why["fact"]
        self.holds: bool = why["holds"]
        self.steps: tuple[Step, ...] = tuple(
            Step(it["fact"], it["rule"] and it["rule"]["text"], tuple(it["premises"]), tuple(it["conditions"]))
            for it in why["steps"]
        )

    def __repr__(self) -> str:
        return self._text.rstrip()
