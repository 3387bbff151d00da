"""The parameters that a recording calls for, each with its reason."""

from dataclasses import dataclass, field
from typing import Any

from qkde_ros.core.settings import SPECS, Settings, as_typed


@dataclass
class Proposal:
    """`values` are the node's parameters: the estimator's settings, and its topics and frames."""

    settings: Settings  # with which the estimator runs on this recording
    kept: frozenset[str] = frozenset()  # the settings that the user gave, which no advice changes
    values: dict[str, Any] = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)
    undecided: list[str] = field(default_factory=list)  # what the recording cannot tell, and what would
    left_out: dict[str, str] = field(default_factory=dict)  # why, for each topic or setting that failed

    def set(self, reason: str, **values: Any) -> None:
        """Advice against a setting that the user gave is only listed."""
        for name in sorted(self.kept & values.keys()):
            if (value := SPECS[name].parse(name, values.pop(name))) != getattr(self.settings, name):
                self.left_out[as_typed(name, value)] = f"{reason}, but {name} is kept as given"
        self.settings = self.settings.changed(**{name: values[name] for name in values if name in SPECS})
        self.note(reason, **values)

    def note(self, reason: str, **values: Any) -> None:
        """For what `settings` already has, or has no place for."""
        self.values |= values
        self.reasons |= dict.fromkeys(values, reason)
