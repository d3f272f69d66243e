"""The path under which `Written` was first released."""

from .jobs.write import Written, write

__all__ = ["Written", "write"]
