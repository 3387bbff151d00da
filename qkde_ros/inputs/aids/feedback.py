"""A source that may be made from this estimator's own output."""

import re

from qkde_ros.inputs.aids.source import AidSource

_FILTER_NAME = re.compile(r"(?<!un)filtered|fused|fusion|[eu]kf", re.I)


def named_like_a_filter(topic: str) -> bool:
    return bool(_FILTER_NAME.search(topic))


def feedback_warning(source: AidSource, evidence: str = "") -> str:
    """Nothing, if there is no `evidence` and the topic's name gives none."""
    if not source.independent or not (evidence or named_like_a_filter(source.topic)):
        return ""
    return (
        f"{source.topic} looks like a filter's output ({evidence or 'by its name'}). If that filter is fed "
        f"by this attitude, each confirms the other's errors: use {source.independent}"
    )
