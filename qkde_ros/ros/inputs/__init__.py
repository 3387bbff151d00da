"""The node's subscriptions, a file for each, and the line in which an IMU sample waits for the rest."""
