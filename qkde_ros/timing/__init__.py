"""When the node's outputs go out, and how late they are. Free of ROS."""
