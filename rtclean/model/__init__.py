"""The calibrated model: what it holds, how it is stored, and how it is applied."""

from rtclean.model.model import Model, load_model

__all__ = ["Model", "load_model"]
