"""Odometry, GNSS and heading messages as readings for the core. `table.py` lists the sources."""
