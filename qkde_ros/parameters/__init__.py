"""The nodes' options, and parameter files. Free of ROS, for the launch files and the commands too."""
