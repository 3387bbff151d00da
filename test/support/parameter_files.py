"""A parameter file's values, before any check of their names and types."""

from qkde_ros.parameters.files import sections_offline


def read_parameters(path, full_name=None):
    """What the file gives the node `full_name`, or else its one node of ours."""
    return {
        name: value
        for section in sections_offline(path, full_name)[0]
        for name, value in section.values.items()
    }
