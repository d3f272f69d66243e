"""The path under which `Diagnosis` was first released."""

from .jobs.check import Diagnosis, check

__all__ = ["Diagnosis", "check"]
