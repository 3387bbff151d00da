"""A parameter file's values, before any check of their names and types."""

from qkde_ros.parameters.files import merge, sections_offline


def read_parameters(path, full_name=None):
    """What the file gives the node `full_name`, or else its one node of ours."""
    return merge(sections_offline(path, full_name)[0])
