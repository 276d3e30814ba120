"""Faults, hum, eyes and heart: their steps, and how they learn. It works on arrays only."""
