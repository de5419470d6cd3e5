"""The version of fracpde."""

__version__ = "0.1.0"
