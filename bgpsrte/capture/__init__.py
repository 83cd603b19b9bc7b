"""Capture files to the events that a live session would have given."""
