"""Blind separation of a recording into components, each with its dipole and its class."""

from rtclean.sobi.estimator import SOBI, Trials

__all__ = ["SOBI", "Trials"]
