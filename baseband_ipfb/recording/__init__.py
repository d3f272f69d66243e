"""What a recording is: its description and labels, and picking from it and joining it."""
