"""Comparisons between the sensors, which do not depend on the filter's estimate."""
