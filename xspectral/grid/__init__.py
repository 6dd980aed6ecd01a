"""Coordinates, calendars and units to a small frozen `Grid`, and back to labels."""
