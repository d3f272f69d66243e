"""The path under which `ContainerWriter` was first released."""
