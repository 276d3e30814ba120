"""Cortical currents: their filter, priors, regions and maps."""
