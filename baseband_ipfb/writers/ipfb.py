"""The path under which `ContainerWriter` was first released."""

from ..streams.container import ContainerWriter

__all__ = ["ContainerWriter"]
