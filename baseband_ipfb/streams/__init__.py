"""The public streams: baseband's protocol, with units and times, over a signal."""
