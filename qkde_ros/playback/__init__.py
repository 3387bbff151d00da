"""What a replay needs that is free of ROS: the messages of a recording, and a node as a child process."""
