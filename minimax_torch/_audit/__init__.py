"""Statements about new data: `audit`, `calibrate`, and the schedule that joins them to a run."""
