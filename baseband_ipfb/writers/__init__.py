"""Files that other programs read. One module per format."""
