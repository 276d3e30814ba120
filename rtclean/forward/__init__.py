"""Geometry to lead fields. Positions are in metres, moments in A·m, signals in SI units."""
