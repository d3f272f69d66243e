"""The fraction of each new channel that is missing, from the gaps in the recorded ones."""
