"""A tree of named frames, as TF has it, and the links between any two of them."""

from collections.abc import Mapping
from typing import NamedTuple

from qkde_ros.core.geometry.quaternion import IDENTITY, Quaternion, conjugate, multiply

Link = tuple[str, str]  # parent, child


def frame_name(name: str) -> str:
    """The name as tf2 takes it: ROS 1 drivers still send a leading slash."""
    return name.strip().lstrip("/")


class Chain(NamedTuple):
    """The links from a target frame up to the nearest common ancestor, and from there down to a source."""

    up: list[Link]
    down: list[Link]

    def rotation(self, parent_from_child: Mapping[Link, Quaternion]) -> Quaternion:
        """target_from_source."""
        total = IDENTITY
        for link in self.up:
            total = multiply(total, conjugate(parent_from_child[link]))
        for link in self.down:
            total = multiply(total, parent_from_child[link])
        return total


def ancestors(parents: Mapping[str, str], frame: str) -> list[str]:
    """The frame itself and each one above it, nearest first. A loop is followed once."""
    found = [frame]
    while found[-1] in parents and parents[found[-1]] not in found:
        found.append(parents[found[-1]])
    return found


def find_chain(parents: Mapping[str, str], target: str, source: str) -> Chain | None:
    """None if the frames are not connected."""
    above_target, above_source = ancestors(parents, target), ancestors(parents, source)
    shared = next((frame for frame in above_source if frame in above_target), None)
    if shared is None:
        return None
    up, down = (
        [(parents[frame], frame) for frame in frames[: frames.index(shared)]]
        for frames in (above_target, above_source)
    )
    return Chain(up, down[::-1])
