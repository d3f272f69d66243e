"""One module per file format; `.table` lists them. Importing this loads nothing."""
