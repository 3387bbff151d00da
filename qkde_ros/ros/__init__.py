"""The node, the bag player and the markers: ROS wiring around the core, with no mathematics of its own."""
