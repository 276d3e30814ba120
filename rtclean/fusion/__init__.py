"""Symmetric fusion of an evoked response with fMRI (Luessi et al. 2011)."""

from rtclean.fusion.procedure import Fusion, fuse

__all__ = ["Fusion", "fuse"]
