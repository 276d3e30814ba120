"""Trains the network that sets the gains of the eyes. docs/training.md describes it."""
