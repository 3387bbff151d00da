"""The estimator itself. NumPy only: no ROS, no files."""
