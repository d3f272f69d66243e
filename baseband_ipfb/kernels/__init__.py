"""Compiled loops and their work space. Nothing here knows any astronomy.

A timestream is held as ``(frame, lane)``, so that every filter acts down the columns
and is vectorised along the rows.
"""
