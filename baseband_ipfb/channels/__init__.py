"""New channels: where they lie, when they are taken, what is undone, and what they lack."""
