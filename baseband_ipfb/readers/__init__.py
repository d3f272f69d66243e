"""One module per recording format, each giving a `~.base.Recording`."""
