"""Judging a recording or an estimate: inspection, validation, calibration and the report."""
