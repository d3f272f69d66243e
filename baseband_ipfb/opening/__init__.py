"""From names, lists, arrays and other people's streams to a recording."""
