"""CDR, and the layouts of the ROS messages that are read and written without ROS."""
