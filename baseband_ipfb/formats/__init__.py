"""One module or folder for each format, and their table."""
